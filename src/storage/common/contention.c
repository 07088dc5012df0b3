/*
 * contention.c
 *	  How writers stay out of each other's way.
 *
 * A writer never waits for a row that another transaction holds, so writers cannot
 * deadlock, in whatever order their rows come.  It puts what it cannot apply into
 * the table deferred_writes, and applies what it can of that table as it commits.
 *
 * Those commits take turns within a workspace.  Whoever holds a sandbox therefore
 * either has committed, and let go of it, or is yet to commit, and will find the rows.
 * So once all writers have committed, nothing is left.  The keeper sees to the rows
 * whose obstacle was rolled back, or was not one of these writers.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/xact.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "storage/lock.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "base/id_table.h"
#include "base/versions.h"
#include "pg/access.h"
#include "pg/query.h"
#include "pg/subtransaction.h"
#include "storage/common/contention.h"

/* pg_advisory_lock() and its kin can only make 1 and 2, so no user can take ours. */
#define OUR_LOCK_SPACE 0x6372

bool commits_are_brief;

/* The workspaces to look at as we commit, in TopTransactionContext; or NULL. */
static HTAB *written_workspaces;

static uint64
hash_more(uint64 seed, const char *string)
{
	return hash_bytes_extended((const unsigned char *) string, (int) strlen(string), seed);
}

/* Wait until no other transaction does this, and keep others from it until ours ends. */
void
take_turn(const char *activity, const char *workspace, const char *subject)
{
	uint64 key = hash_more(hash_more(hash_more(0, activity), workspace), subject);
	LOCKTAG tag;

	SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, (uint32) (key >> 32), (uint32) key, OUR_LOCK_SPACE);
	LockAcquire(&tag, ExclusiveLock, false, false);
}

/* As the owner, with SPI connected.  Returns true if there may be more that can be applied. */
bool
apply_deferred_page(const char *workspace)
{
	static KeptQuery query = {.sql =
								  "SELECT crabtel_private.apply_deferred_writes($1) AS has_more"};
	Row row;

	take_turn("commit", workspace, "");
	query_run(&query, text_argument(workspace));
	row = query_row(0);
	return row_bool(&row, "has_more");
}

static void
apply_deferred_writes(void *workspace)
{
	Caller caller = begin_as_owner();

	while (apply_deferred_page(workspace) && !commits_are_brief)
		CHECK_FOR_INTERRUPTS();
	end_as_owner(caller);
}

/* The rows are safe where they are, so trouble with them must not fail the commit. */
static bool
is_left_to_keeper(int code)
{
	return code != ERRCODE_QUERY_CANCELED;
}

static int
compare_names(const ListCell *a, const ListCell *b)
{
	return strcmp(lfirst(a), lfirst(b));
}

static void
before_commit(void)
{
	List *workspaces = NIL;
	HASH_SEQ_STATUS scan;
	char *workspace;
	ListCell *cell;

	hash_seq_init(&scan, written_workspaces);
	while ((workspace = hash_seq_search(&scan)) != NULL)
		workspaces = lappend(workspaces, workspace);
	list_sort(workspaces, compare_names);

	PushActiveSnapshot(GetTransactionSnapshot());
	foreach(cell, workspaces)
		subtransaction_try(apply_deferred_writes, lfirst(cell), is_left_to_keeper);
	PopActiveSnapshot();
}

/* An old snapshot would miss the others' rows, and a prepared transaction would keep its turn. */
static void
at_transaction_end(XactEvent event, void *unused)
{
	if (event == XACT_EVENT_PRE_COMMIT && written_workspaces != NULL &&
		!IsolationUsesXactSnapshot())
		before_commit();
	written_workspaces = NULL;
}

/* SQL: have this transaction apply a workspace's deferred writes as it commits. */
PG_FUNCTION_INFO_V1(crabtel_apply_at_commit);
Datum
crabtel_apply_at_commit(PG_FUNCTION_ARGS)
{
	static bool is_registered;
	bool found;

	if (!is_registered)
		RegisterXactCallback(at_transaction_end, NULL);
	is_registered = true;

	if (written_workspaces == NULL)
		written_workspaces =
			id_table_create("crabtel written workspaces", sizeof(Id), TopTransactionContext);
	id_table_enter(written_workspaces, text_to_cstring(PG_GETARG_TEXT_PP(0)), sizeof(Id), &found);
	PG_RETURN_VOID();
}

/* SQL: is another transaction inserting or changing the row with this primary key of texts? */
PG_FUNCTION_INFO_V1(crabtel_is_being_written);
Datum
crabtel_is_being_written(PG_FUNCTION_ARGS)
{
	Relation table = table_open(PG_GETARG_OID(0), AccessShareLock);
	Relation index = index_open(primary_key_of(table), AccessShareLock);
	int count = IndexRelationGetNumberOfKeyAttributes(index);
	ScanKeyData keys[INDEX_MAX_KEYS];
	SnapshotData uncommitted_too;
	SysScanDesc scan;
	bool is_in_use;

	if (count != PG_NARGS() - 1)
		elog(ERROR, "the key of %s has %d columns", RelationGetRelationName(table), count);
	for (int i = 0; i < count; i++)
		ScanKeyEntryInitialize(&keys[i], 0, index->rd_index->indkey.values[i],
							   BTEqualStrategyNumber, InvalidOid, index->rd_indcollation[i],
							   F_TEXTEQ, PG_GETARG_DATUM(i + 1));

	InitDirtySnapshot(uncommitted_too);
	scan = systable_beginscan_ordered(table, index, &uncommitted_too, count, keys);
	is_in_use =
		systable_getnext_ordered(scan, ForwardScanDirection) != NULL &&
		(TransactionIdIsValid(uncommitted_too.xmin) || TransactionIdIsValid(uncommitted_too.xmax));
	systable_endscan_ordered(scan);
	index_close(index, NoLock);
	table_close(table, NoLock);
	PG_RETURN_BOOL(is_in_use);
}
