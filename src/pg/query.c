/*
 * query.c
 *	  Calls the extension's SQL functions, with kept plans.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "nodes/makefuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "pg/query.h"

/* Row types get new OIDs when the extension is made again, which the plan cache cannot mend. */
static bool
plan_takes(SPIPlanPtr plan, const Oid *types, int count)
{
	for (int i = 0; i < count; i++)
	{
		if (SPI_getargtypeid(plan, i) != types[i])
			return false;
	}
	return true;
}

static void
prepare(KeptQuery *query, Oid *types, int count)
{
	SPIPlanPtr plan = SPI_prepare_cursor(query->sql, count, types, CURSOR_OPT_GENERIC_PLAN);

	if (plan == NULL || SPI_keepplan(plan) != 0)
		elog(ERROR, "could not prepare \"%s\": %s", query->sql, SPI_result_code_string(SPI_result));
	if (query->plan != NULL)
		SPI_freeplan(query->plan);
	query->plan = plan;
}

uint64
query_run_with(KeptQuery *query, const Argument *arguments, int count)
{
	Oid types[FUNC_MAX_ARGS];
	Datum values[FUNC_MAX_ARGS];
	char nulls[FUNC_MAX_ARGS];
	MemoryContext caller = CurrentMemoryContext;
	int result;

	if (count > FUNC_MAX_ARGS)
		elog(ERROR, "too many arguments for \"%s\"", query->sql);
	for (int i = 0; i < count; i++)
	{
		types[i] = arguments[i].type;
		values[i] = arguments[i].value;
		nulls[i] = arguments[i].is_null ? 'n' : ' ';
	}

	if (query->plan == NULL || !plan_takes(query->plan, types, count))
		prepare(query, types, count);

	/* Left alone, SPI keeps every result until SPI_finish(), and leaves us in its own context. */
	SPI_freetuptable(SPI_tuptable);
	result = SPI_execute_plan(query->plan, values, nulls, query->is_read_only, 0);
	MemoryContextSwitchTo(caller);
	if (result < 0)
		elog(ERROR, "could not run \"%s\": %s", query->sql, SPI_result_code_string(result));
	return SPI_processed;
}

/* A row of the latest query's result. */
Row
query_row(uint64 index)
{
	return row_from_tuple(SPI_tuptable->vals[index], SPI_tuptable->tupdesc);
}

/* The latest query's result, which the next would otherwise free. */
SPITupleTable *
query_keep_rows(void)
{
	SPITupleTable *rows = SPI_tuptable;

	SPI_tuptable = NULL;
	return rows;
}

Argument
text_argument(const char *text)
{
	if (text == NULL)
		return (Argument){.type = TEXTOID, .is_null = true};
	return (Argument){.type = TEXTOID, .value = CStringGetTextDatum(text)};
}

void
array_append_value(ArrayBuildState *elements, Datum value)
{
	accumArrayResult(elements, value, false, elements->element_type, elements->mcontext);
}

Argument
array_argument(ArrayBuildState *elements)
{
	return (Argument){.type = get_array_type(elements->element_type),
					  .value = makeArrayResult(elements, CurrentMemoryContext)};
}

/* Find a table in schema crabtel, and keep it from being dropped in this transaction. */
Oid
public_table(const char *name)
{
	return RangeVarGetRelid(makeRangeVar("crabtel", pstrdup(name), -1), AccessShareLock, false);
}

/* Lock a table in schema crabtel for writing, unless that would mean a wait. */
bool
claim_public_table(const char *name)
{
	return OidIsValid(RangeVarGetRelidExtended(makeRangeVar("crabtel", pstrdup(name), -1),
											   RowExclusiveLock, RVR_SKIP_LOCKED, NULL, NULL));
}
