/*
 * store.c
 *	  The list of stores, which ingest, retention, shipping and grants walk.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/builtins.h"

#include "pg/row.h"
#include "storage/common/store.h"

const Store *const stores[] = {
	&sandbox_metrics, &sandbox_events, &boot_events,	&audit_log,
	&http_requests,	  &spans,		   &metric_samples, NULL,
};

/* NULL if there is none. */
const Store *
store_named(const char *name)
{
	const Store *const *store = stores;

	while (*store != NULL && strcmp((*store)->name, name) != 0)
		store++;
	return *store;
}

/* SQL: the list, as rows. */
PG_FUNCTION_INFO_V1(crabtel_stores);
Datum
crabtel_stores(PG_FUNCTION_ARGS)
{
	const ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;

	InitMaterializedSRF(fcinfo, 0);
	for (const Store *const *store = stores; *store != NULL; store++)
	{
		Row row = row_of_nulls(result->setDesc);

		row_put_text(&row, "name", (*store)->name);
		row_put_text(&row, "default_retention", (*store)->default_retention);
		row_put(&row, "takes_inserts", BOOLOID, BoolGetDatum((*store)->columns != NULL));
		row_put(&row, "is_log", BOOLOID, BoolGetDatum((*store)->log != NULL));
		row_put(&row, "is_shipped", BOOLOID, BoolGetDatum((*store)->is_shipped));
		row_put(&row, "has_rollups", BOOLOID, BoolGetDatum((*store)->has_rollups));
		tuplestore_putvalues(result->setResult, result->setDesc, row.values, row.nulls);
	}
	return 0;
}
