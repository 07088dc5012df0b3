/*
 * lock_guard.c
 *	  Keeps a writer from locking a table that all workspaces share.
 *
 * The server lets whoever may update or delete some of a table's rows LOCK all of
 * it, in any mode.  No privilege tells the two apart, so a hook has to.
 */
#include "postgres.h"

#include "access/relation.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/pg_class.h"
#include "commands/extension.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "rewrite/rewriteHandler.h"
#include "tcop/utility.h"
#include "utils/lsyscache.h"

#include "pg/access.h"
#include "pg/lock_guard.h"

typedef struct LockCheck
{
	Oid extension;
	List *seen; /* views can form a circle */
} LockCheck;

static ProcessUtility_hook_type next_hook;

static void check_relation(Oid relation, LockCheck *check);

static bool
check_relations_in(Node *node, void *check)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, check_relations_in, check,
								 QTW_EXAMINE_RTES_BEFORE);
	if (!IsA(node, RangeTblEntry))
		return expression_tree_walker(node, check_relations_in, check);

	if (((RangeTblEntry *) node)->rtekind == RTE_RELATION)
		check_relation(((RangeTblEntry *) node)->relid, check);
	return false;
}

/* To lock a view, which may be the user's own, is to lock all that it reads. */
static void
check_relation(Oid relation, LockCheck *check)
{
	Relation view;

	if (!OidIsValid(relation) || list_member_oid(check->seen, relation))
		return;
	check->seen = lappend_oid(check->seen, relation);

	if (getExtensionOfObject(RelationRelationId, relation) == check->extension)
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("permission denied to lock \"%s\" in this mode", get_rel_name(relation)),
				errdetail("All workspaces share it, so only crabtel_admin may keep others out."),
				errhint("Lock your own rows with SELECT ... FOR UPDATE."));
	if (get_rel_relkind(relation) != RELKIND_VIEW)
		return;

	view = relation_open(relation, AccessShareLock);
	check_relations_in((Node *) get_view_query(view), check);
	relation_close(view, AccessShareLock);
}

static void
check_lock(const LockStmt *lock)
{
	LockCheck check = {0};
	const ListCell *cell;

	/* Reading and writing take these modes anyway. */
	if (lock->mode <= RowExclusiveLock)
		return;
	check.extension = get_extension_oid("crabtel", true);
	if (!OidIsValid(check.extension) || role_is_admin(GetUserId()))
		return;

	foreach(cell, lock->relations)
		check_relation(RangeVarGetRelid(lfirst_node(RangeVar, cell), NoLock, true), &check);
}

static void
process_utility(PlannedStmt *statement, const char *source, bool is_read_only,
				ProcessUtilityContext context, ParamListInfo parameters,
				QueryEnvironment *environment, DestReceiver *receiver, QueryCompletion *completion)
{
	if (IsA(statement->utilityStmt, LockStmt))
		check_lock((const LockStmt *) statement->utilityStmt);
	next_hook(statement, source, is_read_only, context, parameters, environment, receiver,
			  completion);
}

void
lock_guard_install(void)
{
	next_hook = ProcessUtility_hook ? ProcessUtility_hook : standard_ProcessUtility;
	ProcessUtility_hook = process_utility;
}
