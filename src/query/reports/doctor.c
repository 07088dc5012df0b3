/*
 * doctor.c
 *	  Runs one check of doctor(), so that a lock or an error costs only that check.
 */
#include "postgres.h"

#include "executor/spi.h"
#include "funcapi.h"
#include "parser/analyze.h"
#include "tcop/pquery.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "pg/access.h"
#include "pg/subtransaction.h"

typedef struct Check
{
	const char *view;
	ReturnSetInfo *result;
	const char *error;
} Check;

/*
 * Users cannot name the view, so the owner looks it up.  Privileges and row-level security
 * come into play only after that, and are the caller's.
 */
static Portal
open_view(const char *view)
{
	const char *sql = psprintf("SELECT item::text, detail::text, hint::text FROM %s",
							   quote_qualified_identifier("crabtel_private", view));
	MemoryContext memory = CurrentMemoryContext;
	Caller caller = begin_as_owner();
	Query *query;
	List *plans;
	Portal portal;

	MemoryContextSwitchTo(memory);
	query = parse_analyze_fixedparams(linitial(pg_parse_query(sql)), sql, NULL, 0, NULL);
	end_as_owner(caller);

	plans = pg_plan_queries(pg_rewrite_query(query), sql, CURSOR_OPT_NO_SCROLL, NULL);
	portal = CreateNewPortal();
	PortalDefineQuery(portal, NULL, sql, CMDTAG_SELECT, plans, NULL);
	PortalStart(portal, NULL, 0, GetActiveSnapshot());
	return portal;
}

static void
read_view(Check *check)
{
	Portal portal = open_view(check->view);

	SPI_connect();
	SPI_cursor_fetch(portal, true, FETCH_ALL);
	for (uint64 i = 0; i < SPI_processed; i++)
		tuplestore_puttuple(check->result->setResult, SPI_tuptable->vals[i]);
	SPI_cursor_close(portal);
	SPI_finish();
}

static void
read_view_or_note_error(void *arg)
{
	MemoryContext memory = CurrentMemoryContext;
	Check *check = arg;

	PG_TRY();
	{
		read_view(check);
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		check->error = CopyErrorData()->message;
		PG_RE_THROW();
	}
	PG_END_TRY();
}

/* A cancel, a timeout or a conflict with recovery is meant for the whole statement. */
static bool
is_about_check(int code)
{
	return ERRCODE_TO_CATEGORY(code) != ERRCODE_OPERATOR_INTERVENTION &&
		   code != ERRCODE_T_R_SERIALIZATION_FAILURE;
}

static void
report_failure(const Check *check, bool is_locked)
{
	Datum values[] = {CStringGetTextDatum(check->view),
					  CStringGetTextDatum(psprintf("not checked: %s",
												   is_locked ? "a table is locked" : check->error)),
					  CStringGetTextDatum(is_locked ? "See the item \"lock\", or try again."
													: "Mend the cause, and try again.")};
	bool nulls[lengthof(values)] = {0};

	tuplestore_putvalues(check->result->setResult, check->result->setDesc, values, nulls);
}

PG_FUNCTION_INFO_V1(crabtel_run_check);
Datum
crabtel_run_check(PG_FUNCTION_ARGS)
{
	Check check = {.view = get_rel_name(PG_GETARG_OID(0)),
				   .result = (ReturnSetInfo *) fcinfo->resultinfo};
	int code;

	InitMaterializedSRF(fcinfo, 0);
	if (check.view == NULL)
		return (Datum) 0;

	code = subtransaction_try(read_view_or_note_error, &check, is_about_check);
	if (code != 0)
		report_failure(&check, code == ERRCODE_LOCK_NOT_AVAILABLE);
	return (Datum) 0;
}
