/*
 * log_entry.c
 *	  What is sanitized in the same way in every log.
 */
#include "postgres.h"

#include <math.h>

#include "access/xact.h"
#include "mb/pg_wchar.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "formats/text/credentials.h"
#include "formats/text/timestamp.h"
#include "storage/logs/log.h"

#define MAX_TEXT_BYTES 255
#define MAX_JSON_BYTES 8192

/* Less counts as zero: in SQL, a mean that underflows is an error. */
#define MIN_REAL 1e-100

void
entry_clear(LogEntry *entry)
{
	memset(entry->nulls, true, sizeof(entry->nulls));
}

void
entry_set(LogEntry *entry, int column, Datum value)
{
	entry->values[column] = value;
	entry->nulls[column] = false;
}

/* Cut a text column between two characters.  An empty one becomes NULL. */
void
entry_cut_text(LogEntry *entry, int column, int max_bytes)
{
	text *content;
	int length;

	if (entry->nulls[column])
		return;

	content = DatumGetTextPP(entry->values[column]);
	length = (int) VARSIZE_ANY_EXHDR(content);
	if (length > max_bytes)
		content = cstring_to_text_with_len(VARDATA_ANY(content),
										   pg_mbcliplen(VARDATA_ANY(content), length, max_bytes));
	entry->values[column] = PointerGetDatum(content);
	entry->nulls[column] = length == 0;
}

static const char *
sanitize_json(LogEntry *entry, int column)
{
	Jsonb *json = DatumGetJsonbP(entry->values[column]);

	if (VARSIZE(json) > MAX_JSON_BYTES)
		return "is larger than 8 kB";
	entry_set(entry, column, JsonbPGetDatum(mask_jsonb_credentials(json)));
	return NULL;
}

/* For a column that is not NULL.  Returns a complaint such as "is negative", or NULL. */
static const char *
sanitize_value(const Store *store, LogEntry *entry, int column)
{
	const JsonField *field = &store->columns[column];
	Datum value = entry->values[column];

	switch (field->type)
	{
		case VALUE_TEXT:
			if (field->max != 0 && VARSIZE_ANY_EXHDR(DatumGetTextPP(value)) > field->max)
				return psprintf("is longer than " UINT64_FORMAT " bytes", field->max);
			entry_cut_text(entry, column,
						   column == store->log->long_text ? PG_INT32_MAX : MAX_TEXT_BYTES);
			return NULL;
		case VALUE_COUNT:
			return DatumGetInt64(value) < 0 ? "is negative" : NULL;
		case VALUE_REAL:
			if (fabs(DatumGetFloat8(value)) < MIN_REAL)
				entry_set(entry, column, Float8GetDatum(0));
			return complain_of_real(field, DatumGetFloat8(value));
		case VALUE_JSON:
			return sanitize_json(entry, column);
		default:
			return NULL;
	}
}

/* Returns why the entry is refused, or NULL.  Its workspace is the caller's to check. */
const char *
entry_sanitize(const Store *store, LogEntry *entry)
{
	if (entry->nulls[LOG_TS])
		entry_set(entry, LOG_TS, TimestampTzGetDatum(GetCurrentTransactionStartTimestamp()));
	if (!timestamp_is_writable(DatumGetTimestampTz(entry->values[LOG_TS])))
		return "\"ts\" is not a time between the years 1 and 9999";

	for (int i = LOG_WORKSPACE + 1; store->columns[i].key != NULL; i++)
	{
		const char *complaint = entry->nulls[i] ? NULL : sanitize_value(store, entry, i);

		if (entry->nulls[i] && store->columns[i].is_required)
			complaint = "is missing";
		if (complaint != NULL)
			return psprintf("\"%s\" %s", store->columns[i].key, complaint);
	}
	return store->log->sanitize ? store->log->sanitize(entry) : NULL;
}
