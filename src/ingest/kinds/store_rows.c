/*
 * store_rows.c
 *	  The kinds whose records are keyed by the columns of their store.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "ingest/intake.h"
#include "ingest/kinds/audit_entries.h"
#include "storage/logs/log.h"
#include "storage/metrics/metric_writer.h"

#define MAX_RECORD_BYTES ((size_t) 1024 * 1024)

static const char *
take_entry(Intake *intake, void *writer, const Record *record)
{
	const Store *store = intake->kind->store;
	Span text = {record->data, record->length};
	LogEntry entry;
	const char *problem = store == &audit_log
							  ? audit_entry_read(text, &entry)
							  : json_read_record(text, store->columns, entry.values, entry.nulls);

	return problem ? problem : intake_append_entry(intake, writer, &entry);
}

#define LOG_KIND                                                                                   \
	.max_record_bytes = MAX_RECORD_BYTES, .begin = intake_open_log, .take = take_entry,            \
	.finish = intake_close_log, .takes_tables = true

/* The keys of events.jsonl are aliases of those columns. */
const Kind pandastack_events_kind = {LOG_KIND, .name = "pandastack_events",
									 .store = &sandbox_events, .has_fleeting_files = true};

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

Kind
kind_of_store(const Store *store)
{
	if (store->log != NULL)
		return (Kind){LOG_KIND, .name = store->name, .store = store};

	Assert(store == &sandbox_metrics);
	return (Kind){.name = store->name,
				  .store = store,
				  .max_record_bytes = MAX_RECORD_BYTES,
				  .takes_tables = true,
				  .take = take_metrics,
				  .gather = open_metrics,
				  .write_gathered = write_metrics};
}
