/*
 * boot_events.c
 *	  The columns and the sanitizer of boot_events.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "storage/logs/logs.h"

#define BOOT_TEMPLATE 4
#define BOOT_MODE 5
#define BOOT_MS 6

static const JsonField columns[] = {
	LOG_FIRST_COLUMNS,
	{"sandbox_id", VALUE_TEXT, .max = LOG_MAX_ID_BYTES},
	{"agent_id", .type = VALUE_TEXT},
	[BOOT_TEMPLATE] = {"template", .type = VALUE_TEXT},
	[BOOT_MODE] = {"boot_mode", .type = VALUE_TEXT},
	[BOOT_MS] = {"boot_ms", VALUE_REAL, .max = LOG_MAX_MILLISECONDS},
	{"from_snapshot", .type = VALUE_TEXT},
	{0},
};

/* PandaStack writes a time of 0 for these. */
static bool
is_unmeasured(const LogEntry *entry)
{
	const char *mode = entry->nulls[BOOT_MODE] ? "" : TextDatumGetCString(entry->values[BOOT_MODE]);

	return strcmp(mode, "wake") == 0 || strstr(mode, "fork") != NULL;
}

/* A record that has nothing but a time must not count as a create. */
static const char *
sanitize(LogEntry *entry)
{
	if (entry->nulls[BOOT_TEMPLATE] && entry->nulls[BOOT_MODE] && entry->nulls[BOOT_MS])
		return "\"template\", \"boot_mode\" and \"boot_ms\" are all missing";
	if (!entry->nulls[BOOT_MS] && DatumGetFloat8(entry->values[BOOT_MS]) == 0 &&
		is_unmeasured(entry))
		entry->nulls[BOOT_MS] = true;
	return NULL;
}

static KeptQuery store_batch = {.sql = "SELECT crabtel_private.store_boots($1)"};

const Store boot_events = {
	.name = "boot_events",
	.columns = columns,
	.log = &(const Log){.sanitize = sanitize, .store_batch = &store_batch},
	.default_retention = "90 days",
	.is_kind = true,
	.is_shipped = true,
	.has_rollups = true,
};
