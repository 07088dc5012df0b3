/*
 * store_rows.c
 *	  The kinds whose records are JSON lines keyed by the columns of their store.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "ingest/intake.h"
#include "storage/logs/logs.h"
#include "storage/metrics/metric_writer.h"

#define MAX_RECORD_BYTES ((size_t) 1024 * 1024)

static const char *
take_entry(Intake *intake, void *writer, const Record *record)
{
	LogEntry entry;
	const char *problem = json_read_record((Span){record->data, record->length},
										   intake->kind->log->columns, entry.values, entry.nulls);

	return problem ? problem : intake_append_entry(intake, writer, &entry);
}

#define LOG_KIND(kind_name, kind_log)                                                              \
	.name = (kind_name), .max_record_bytes = MAX_RECORD_BYTES, .log = (kind_log),                  \
	.begin = intake_open_log, .take = take_entry, .finish = intake_close_log

const Kind audit_log_kind = {LOG_KIND("audit_log", &audit_log)};
const Kind boot_events_kind = {LOG_KIND("boot_events", &boot_events)};
const Kind http_requests_kind = {LOG_KIND("http_requests", &http_requests)};
const Kind sandbox_events_kind = {LOG_KIND("sandbox_events", &sandbox_events)};

/* The keys of events.jsonl are aliases of those columns. */
const Kind pandastack_events_kind = {LOG_KIND("pandastack_events", &sandbox_events),
									 .has_fleeting_files = true};

static const char *
check_metric_workspace(void *intake, const char *workspace)
{
	return intake_assign_workspace(intake, &workspace);
}

static void *
open_metrics(Intake *intake)
{
	return metric_writer_open(check_metric_workspace, intake);
}

/* A batch that is run again adds its rows again, and those count as repeats. */
static const char *
take_metrics(Intake *intake, void *unused, const Record *record)
{
	Datum values[METRIC_FIELD_COUNT];
	bool nulls[METRIC_FIELD_COUNT];
	const char *problem =
		json_read_record((Span){record->data, record->length}, metric_fields, values, nulls);

	if (problem != NULL)
		return problem;
	if (memchr(nulls + METRIC_FIRST_VALUE, false, METRIC_SHAPE.columns) == NULL)
		return "it has no figure such as \"cpu_pct\" or \"mem_bytes\"";

	if (nulls[METRIC_WORKSPACE])
		values[METRIC_WORKSPACE] = CStringGetTextDatum(intake->workspace);
	return metric_writer_add(intake->gathered, values, nulls);
}

static void
write_metrics(Intake *intake, bool is_last)
{
	if (is_last)
		intake->past_retention += metric_writer_close(intake->gathered);
	else
		metric_writer_make_room(intake->gathered);
}

const Kind sandbox_metrics_kind = {
	.name = "sandbox_metrics",
	.max_record_bytes = MAX_RECORD_BYTES,
	.take = take_metrics,
	.gather = open_metrics,
	.write_gathered = write_metrics,
};
