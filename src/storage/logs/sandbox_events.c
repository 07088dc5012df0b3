/*
 * sandbox_events.c
 *	  The columns and the sanitizer of sandbox_events.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/builtins.h"

#include "formats/text/credentials.h"
#include "storage/logs/logs.h"

#define MAX_MESSAGE_BYTES 2048
#define MAX_MASKED_BYTES 8192

#define EVENT_MESSAGE 6

static const JsonField columns[] = {
	LOG_FIRST_COLUMNS,
	{"sandbox_id", VALUE_TEXT, .is_required = true, .max = LOG_MAX_ID_BYTES},
	{"agent_id", .type = VALUE_TEXT},
	{"type", VALUE_TEXT, .is_required = true},
	{"code", .type = VALUE_TEXT},
	[EVENT_MESSAGE] = {"message", .type = VALUE_TEXT},
	{"metadata", VALUE_JSON, .alias = "payload"},
	{0},
};

/* Masking shortens a message, so it sees more than will be kept; but not without bound. */
static const char *
sanitize(LogEntry *entry)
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

static KeptQuery store_batch = {.sql = "SELECT crabtel_private.store_events($1)"};

const Store sandbox_events = {
	.name = "sandbox_events",
	.columns = columns,
	.log =
		&(const Log){.long_text = EVENT_MESSAGE, .sanitize = sanitize, .store_batch = &store_batch},
	.default_retention = "90 days",
	.is_kind = true,
	.is_shipped = true,
	.has_rollups = true,
};
