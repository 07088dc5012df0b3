/*
 * event_logs.c
 *	  The columns and sanitizers of sandbox_events, boot_events and http_requests.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/builtins.h"

#include "formats/text/credentials.h"
#include "storage/logs/logs.h"

#define MAX_MESSAGE_BYTES 2048
#define MAX_MASKED_BYTES 8192

#define EVENT_MESSAGE 6
#define BOOT_TEMPLATE 4
#define BOOT_MODE 5
#define BOOT_MS 6

static const JsonField event_columns[] = {
	LOG_FIRST_COLUMNS,
	{"sandbox_id", VALUE_TEXT, .is_required = true, .max = LOG_MAX_ID_BYTES},
	{"agent_id", .type = VALUE_TEXT},
	{"type", VALUE_TEXT, .is_required = true},
	{"code", .type = VALUE_TEXT},
	[EVENT_MESSAGE] = {"message", .type = VALUE_TEXT},
	{"metadata", VALUE_JSON, .alias = "payload"},
	{0},
};

static const JsonField boot_columns[] = {
	LOG_FIRST_COLUMNS,
	{"sandbox_id", VALUE_TEXT, .max = LOG_MAX_ID_BYTES},
	{"agent_id", .type = VALUE_TEXT},
	[BOOT_TEMPLATE] = {"template", .type = VALUE_TEXT},
	[BOOT_MODE] = {"boot_mode", .type = VALUE_TEXT},
	[BOOT_MS] = {"boot_ms", VALUE_REAL, .max = LOG_MAX_MILLISECONDS},
	{"from_snapshot", .type = VALUE_TEXT},
	{0},
};

static const JsonField request_columns[] = {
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

/* Masking shortens a message, so it sees more than will be kept; but not without bound. */
static const char *
sanitize_event(LogEntry *entry)
{
	char *message;

	entry_cut_text(entry, EVENT_MESSAGE, MAX_MASKED_BYTES);
	if (entry->nulls[EVENT_MESSAGE])
		return NULL;

	message = TextDatumGetCString(entry->values[EVENT_MESSAGE]);
	message =
		mask_credentials(message, strlen(message) > MAX_MASKED_BYTES - MAX_MULTIBYTE_CHAR_LEN);
	entry_set(entry, EVENT_MESSAGE, CStringGetTextDatum(message));
	entry_cut_text(entry, EVENT_MESSAGE, MAX_MESSAGE_BYTES);
	return NULL;
}

/* Without this, any record that has a time would count as a create. */
static const char *
sanitize_boot(LogEntry *entry)
{
	if (entry->nulls[BOOT_TEMPLATE] && entry->nulls[BOOT_MODE] && entry->nulls[BOOT_MS])
		return "\"template\", \"boot_mode\" and \"boot_ms\" are all missing";
	return NULL;
}

static const char *
sanitize_request(LogEntry *entry)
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

static KeptQuery store_events = {.sql = "SELECT crabtel_private.store_events($1)"};
static KeptQuery store_boots = {.sql = "SELECT crabtel_private.store_boots($1)"};
static KeptQuery store_requests = {.sql = "SELECT crabtel_private.store_requests($1)"};

const Log sandbox_events = {"sandbox_events", event_columns, EVENT_MESSAGE, sanitize_event,
							.store = &store_events};
const Log boot_events = {"boot_events", boot_columns, 0, sanitize_boot, .store = &store_boots};
const Log http_requests = {"http_requests", request_columns, 0, sanitize_request,
						   .store = &store_requests};
