/*
 * log_trigger.c
 *	  INSERT and COPY into a log.
 *
 * A log's public name is a view, since COPY into a table is refused under
 * row-level security.  Its row trigger appends to a writer, and its statement
 * trigger closes that.
 */
#include "postgres.h"

#include "access/xact.h"
#include "lib/ilist.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/rel.h"

#include "base/id_table.h"
#include "pg/access.h"
#include "storage/common/retention.h"
#include "storage/logs/log.h"

/* A statement may run another inside a subtransaction, which must not take its rows along. */
typedef struct Statement
{
	dlist_node node;
	Oid view;
	SubTransactionId subtransaction;
	LogWriter *writer;
	bool is_storing; /* a user's trigger may run meanwhile, and needs a writer of its own */
	Id checked_workspace;
	Oid checked_role;

	MemoryContext memory; /* holds all this, and goes with its subtransaction if that fails */
	MemoryContextCallback on_delete;
} Statement;

static dlist_head statements = DLIST_STATIC_INIT(statements);

static const Store *
log_behind(Relation view)
{
	const Store *store = store_named(RelationGetRelationName(view));

	if (store == NULL || store->log == NULL)
		elog(ERROR, "\"%s\" is not a log", RelationGetRelationName(view));
	return store;
}

static Statement *
find_statement(Relation view)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &statements)
	{
		Statement *statement = dlist_container(Statement, node, iterator.cur);

		if (statement->view == RelationGetRelid(view) && !statement->is_storing &&
			statement->subtransaction == GetCurrentSubTransactionId())
			return statement;
	}
	return NULL;
}

static void
forget_statement(void *statement)
{
	dlist_delete(&((Statement *) statement)->node);
}

static Statement *
begin_statement(Relation view)
{
	const Store *store = log_behind(view);
	MemoryContext memory =
		AllocSetContextCreate(CurTransactionContext, "crabtel statement", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	Statement *statement = palloc(sizeof(Statement));

	if (RelationGetNumberOfAttributes(view) > LOG_MAX_COLUMNS)
		elog(ERROR, "view %s has been altered", store->name);
	log_check_columns(store, RelationGetDescr(view));
	*statement = (Statement){.view = RelationGetRelid(view),
							 .subtransaction = GetCurrentSubTransactionId(),
							 .writer = log_open(store),
							 .memory = memory,
							 .on_delete = {.func = forget_statement, .arg = statement}};
	MemoryContextRegisterResetCallback(memory, &statement->on_delete);
	dlist_push_head(&statements, &statement->node);
	MemoryContextSwitchTo(caller);
	return statement;
}

static void
check_entry_workspace(Statement *statement, LogEntry *entry)
{
	const char *workspace;

	if (entry->nulls[LOG_WORKSPACE])
		entry_set(entry, LOG_WORKSPACE, CStringGetTextDatum("default"));
	workspace = TextDatumGetCString(entry->values[LOG_WORKSPACE]);
	if (statement->checked_role == GetUserId() &&
		strcmp(statement->checked_workspace, workspace) == 0)
		return;

	check_workspace(GetUserId(), workspace);
	statement->checked_role = GetUserId();
	strlcpy(statement->checked_workspace, workspace, sizeof(Id));
}

/* Returns the row as it will be stored, for RETURNING. */
static HeapTuple
take_row(const TriggerData *trigger, Statement *statement)
{
	Row row = trigger_row(trigger);
	LogEntry entry;
	const char *problem;

	memcpy(entry.values, row.values, row.type->natts * sizeof(Datum));
	memcpy(entry.nulls, row.nulls, row.type->natts * sizeof(bool));
	check_entry_workspace(statement, &entry);

	statement->is_storing = true;
	problem = log_append(statement->writer, &entry);
	statement->is_storing = false;
	if (problem != NULL)
		refuse_row(RelationGetRelationName(trigger->tg_relation), problem);
	return row_to_tuple(&(Row){row.type, entry.values, entry.nulls});
}

/* SQL: both triggers of a log. */
PG_FUNCTION_INFO_V1(crabtel_insert_into_log);
Datum
crabtel_insert_into_log(PG_FUNCTION_ARGS)
{
	const TriggerData *trigger = (TriggerData *) fcinfo->context;
	Statement *statement;

	if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_BY_INSERT(trigger->tg_event))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be fired by INSERT"));

	statement = find_statement(trigger->tg_relation);
	if (TRIGGER_FIRED_FOR_ROW(trigger->tg_event))
		return PointerGetDatum(
			take_row(trigger, statement ? statement : begin_statement(trigger->tg_relation)));

	if (statement != NULL)
	{
		statement->is_storing = true;
		tell_of_past_retention(log_close(statement->writer));
		MemoryContextDelete(statement->memory);
	}
	return PointerGetDatum(NULL);
}
