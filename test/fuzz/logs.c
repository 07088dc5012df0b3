/*
 * logs.c
 *	  The targets for the logs' records, and for what is done to their texts.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "formats/text/credentials.h"
#include "formats/text/timestamp.h"
#include "ingest/intake.h"
#include "targets.h"

bool logs_are_dry;

STAND_IN(log_open);
STAND_IN(log_append);
STAND_IN(log_close);

/* A dry log's writer is its Store. */
LogWriter *
__wrap_log_open(const Store *store)
{
	return logs_are_dry ? (LogWriter *) unconstify(Store *, store) : __real_log_open(store);
}

int64
__wrap_log_close(LogWriter *writer)
{
	return logs_are_dry ? 0 : __real_log_close(writer);
}

static const char *
check_entry(const Store *store, LogEntry *entry)
{
	const char *problem = store == &spans ? check_span(entry) : entry_sanitize(store, entry);

	for (int i = 0; problem == NULL && store->columns[i].key != NULL; i++)
	{
		if (!entry->nulls[i] && store->columns[i].type == VALUE_JSON)
			check_jsonb(DatumGetJsonbP(entry->values[i]));
		else if (!entry->nulls[i] && store->columns[i].type == VALUE_TEXT)
		{
			const text *value = DatumGetTextPP(entry->values[i]);

			REQUIRE(pg_verifymbstr(VARDATA_ANY(value), (int) VARSIZE_ANY_EXHDR(value), true));
		}
	}
	return problem;
}

const char *
__wrap_log_append(LogWriter *writer, LogEntry *entry)
{
	return logs_are_dry ? check_entry((const Store *) writer, entry)
						: __real_log_append(writer, entry);
}

static void
take_record(const Kind *kind, const Store *store, const char *data, size_t length)
{
	Intake intake = {.kind = kind, .workspace = "default"};
	Record record = {.data = data, .length = length};

	record.type = length > 0 && data[0] == '{' ? RECORD_OBJECT : RECORD_TEXT;
	logs_are_dry = true;
	kind->take(&intake, unconstify(Store *, store), &record);
}

FUZZ_TARGET(logs)
{
	for (const Store *const *store = stores; *store != NULL; store++)
	{
		if ((*store)->is_kind && (*store)->log != NULL)
			take_record(kind_named((*store)->name), *store, data, length);
	}
	take_record(&forkd_audit_kind, &audit_log, data, length);
}

FUZZ_TARGET(timestamp)
{
	TimestampTz time;
	TimestampTz again;
	char *written;

	if (!timestamp_parse(data, length, &time) || !timestamp_is_writable(time))
		return;
	written = timestamp_rfc3339(time);
	REQUIRE(timestamp_parse(written, strlen(written), &again) && again == time);
}

static void
check_masking(const char *data, size_t length)
{
	for (int is_cut = 0; is_cut <= 1; is_cut++)
	{
		char *once = mask_credentials(as_text(data, length), is_cut);

		REQUIRE(pg_verifymbstr(once, (int) strlen(once), true));
		REQUIRE(strcmp(mask_credentials(once, is_cut), once) == 0);
	}
}

static char *
sanitized_detail(const char *detail)
{
	LogEntry entry;

	entry_clear(&entry);
	entry_set(&entry, AUDIT_ACTION, CStringGetTextDatum("exec"));
	entry_set(&entry, AUDIT_DETAIL, CStringGetTextDatum(detail));
	REQUIRE(entry_sanitize(&audit_log, &entry) == NULL);
	return TextDatumGetCString(entry.values[AUDIT_DETAIL]);
}

/* The padding brings the cut within reach of a short input. */
static void
check_audit_detail(const char *data, size_t length)
{
	int padding = length % 2 == 1 ? 230 : 0;
	char *once = sanitized_detail(psprintf("%*s%s", padding, "", as_text(data, length)));

	REQUIRE(pg_mbstrlen(once) <= 256 + (int) strlen("exit=-2147483648 cmd= ...(truncated)"));
	REQUIRE(strcmp(sanitized_detail(once), once) == 0);
}

FUZZ_TARGET(credentials)
{
	check_masking(data, length);
	check_audit_detail(data, length);
}
