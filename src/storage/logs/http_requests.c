/*
 * http_requests.c
 *	  The columns and the sanitizer of http_requests.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "formats/text/credentials.h"
#include "storage/logs/logs.h"

static const JsonField columns[] = {
	LOG_FIRST_COLUMNS,
	[REQUEST_ID] = {"request_id", .type = VALUE_TEXT},
	[REQUEST_METHOD] = {"method", .type = VALUE_TEXT},
	[REQUEST_ROUTE] = {"route", .type = VALUE_TEXT},
	[REQUEST_STATUS] = {"status", .type = VALUE_INTEGER},
	[REQUEST_DURATION] = {"duration_ms", VALUE_REAL, .max = LOG_MAX_MILLISECONDS},
	[REQUEST_ACTOR_ID] = {"actor_id", .type = VALUE_TEXT},
	[REQUEST_IP] = {"ip", .type = VALUE_TEXT},
	[REQUEST_USER_AGENT] = {"user_agent", .type = VALUE_TEXT},
	{0},
};

static const char *
sanitize(LogEntry *entry)
{
	int32 status = entry->nulls[REQUEST_STATUS] ? 0 : DatumGetInt32(entry->values[REQUEST_STATUS]);

	if (entry->nulls[REQUEST_ROUTE] && entry->nulls[REQUEST_STATUS] &&
		entry->nulls[REQUEST_DURATION])
		return "\"route\", \"status\" and \"duration_ms\" are all missing";
	if (status < 0 || status > 999)
		return "\"status\" is not from 0 to 999";

	/* A query string may hold a token. */
	if (!entry->nulls[REQUEST_ROUTE])
	{
		char *route = TextDatumGetCString(entry->values[REQUEST_ROUTE]);

		route[strcspn(route, "?#")] = '\0';
		entry_set(entry, REQUEST_ROUTE, CStringGetTextDatum(mask_credentials(route, false)));
	}
	return NULL;
}

static KeptQuery store_batch = {.sql = "SELECT crabtel_private.store_requests($1)"};

const Store http_requests = {
	.name = "http_requests",
	.columns = columns,
	.log = &(const Log){.sanitize = sanitize, .store_batch = &store_batch},
	.default_retention = "30 days",
	.is_kind = true,
	.is_shipped = true,
	.has_rollups = true,
};
