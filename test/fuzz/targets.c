/*
 * targets.c
 *	  What each parser must make of any input.
 *
 * None may crash, or raise an error.  seeds.txt has the inputs to start from.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "base/fault.h"
#include "decode/container_log.h"
#include "decode/credentials.h"
#include "decode/gempba.h"
#include "decode/json_any.h"
#include "decode/json_lists.h"
#include "decode/probe.h"
#include "decode/timestamp.h"
#include "decode/unpack.h"
#include "decode/url.h"
#include "follow/rotation.h"
#include "http/routes.h"
#include "ingest/intake.h"
#include "store/logs.h"
#include "targets.h"

/* Small enough for the fuzzer to get past it. */
#define SMALL_RECORD_BYTES 100

/* The unpacker tells the format from its first piece. */
#define FORMAT_BYTES 8

char *
as_text(const char *data, size_t length)
{
	return valid_text(pnstrdup(data, length));
}

static bool
same_bytes(StringInfo a, StringInfo b)
{
	return a->len == b->len && memcmp(a->data, b->data, a->len) == 0;
}

/* Have the server's parser judge some JSON.  Returns NULL if it refuses. */
static Jsonb *
server_jsonb(const char *json)
{
	MemoryContext memory = CurrentMemoryContext;
	Jsonb *volatile result = NULL;

	PG_TRY();
	{
		result = DatumGetJsonbP(DirectFunctionCall1(jsonb_in, CStringGetDatum(json)));
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		FlushErrorState();
	}
	PG_END_TRY();
	return result;
}

static StringInfo
unpacked(const char *data, size_t length, size_t step)
{
	Unpacker *unpacker = unpacker_create();
	StringInfo output = makeStringInfo();

	for (size_t at = 0, size = Max(step, FORMAT_BYTES); at < length; at += size, size = step)
	{
		unpacker_feed(unpacker, data + at, Min(size, length - at));
		while (unpacker_read(unpacker, output, output->len + 1))
			;
	}
	appendStringInfoChar(output, unpacker_problem(unpacker, true) != NULL);
	return output;
}

static void
fuzz_unpack(const char *data, size_t length)
{
	REQUIRE(same_bytes(unpacked(data, length, length), unpacked(data, length, 1)));
}

/* All records, if the text arrives "step" bytes at a time and only the position is kept. */
static StringInfo
framed(const char *data, size_t length, size_t step, size_t max_bytes, bool unwraps)
{
	StringInfo records = makeStringInfo();
	Position position = {0};

	for (size_t arrived = 0; arrived <= length; arrived += step)
	{
		bool is_final = arrived + step > length;
		Framer framer = {data + position.offset, data + (is_final ? length : arrived), is_final,
						 max_bytes, position};
		ContainerLog log = {0};
		Record record;

		while (unwraps ? container_log_next(&log, &framer, &record) : framer_next(&framer, &record))
		{
			appendStringInfo(records, "\n%d " INT64_FORMAT " ", record.type, record.line);
			if (record.type == RECORD_OBJECT || record.type == RECORD_TEXT)
				appendBinaryStringInfo(records, record.data, (int) record.length);
		}
		position = framer.position;
	}
	REQUIRE(position.offset == (int64) length);
	return records;
}

static void
check_cuts(const char *data, size_t length, size_t max_bytes, bool unwraps)
{
	StringInfo whole = framed(data, length, length + 1, max_bytes, unwraps);

	REQUIRE(same_bytes(whole, framed(data, length, 1 + length / 100, max_bytes, unwraps)));
}

static void
fuzz_framer(const char *data, size_t length)
{
	check_cuts(data, length, SMALL_RECORD_BYTES, false);
}

/* Where a line past the limit ends does depend on the split, so none is. */
static void
fuzz_container_log(const char *data, size_t length)
{
	framed(data, length, length + 1, SMALL_RECORD_BYTES, true);
	check_cuts(data, length, length + 1, true);
}

/* Escapes and huge numbers trouble only the server, and depth only us. */
static void
fuzz_json(const char *data, size_t length)
{
	char *text = as_text(data, length);
	Jsonb *theirs = server_jsonb(text);
	JsonReader json;

	json_begin(&json, text, strlen(text));
	json_skip(&json);
	if (theirs != NULL)
		REQUIRE(json_end(&json) || strstr(json.problem, "nested") != NULL);
	else if (strpbrk(text, "\\eE") == NULL)
		REQUIRE(!json_end(&json));
}

/* It must be jsonb that the server could have made. */
void
check_jsonb(Jsonb *json)
{
	Jsonb *again = server_jsonb(JsonbToCString(NULL, &json->root, 0));

	REQUIRE(again != NULL && compareJsonbContainers(&json->root, &again->root) == 0);
}

/* A string may stand for the JSON in it; all else that both accept is read as the server does. */
static void
fuzz_json_any(const char *data, size_t length)
{
	Jsonb *theirs = server_jsonb(as_text(data, length));
	JsonReader json;
	Datum ours;

	json_begin(&json, data, length);
	if (!json_read_any(&json, &ours) || !json_end(&json))
		return;
	check_jsonb(DatumGetJsonbP(ours));
	if (theirs != NULL && !JB_ROOT_IS_SCALAR(theirs) && pg_verifymbstr(data, (int) length, true))
		REQUIRE(compareJsonbContainers(&theirs->root, &DatumGetJsonbP(ours)->root) == 0);
}

/* Each item is one whole value of the document, and each is counted in one list. */
static void
fuzz_json_lists(const char *data, size_t length)
{
	static const char *const keys[] = {"items", "leases", NULL};
	JsonLists found = json_lists_read((Span){data, length}, keys);
	int64 count = 0;
	ListCell *cell;

	foreach(cell, found.lists)
		count += ((JsonList *) lfirst(cell))->count;
	REQUIRE(count == list_length(found.items));

	foreach(cell, found.items)
	{
		const Record *item = lfirst(cell);
		JsonReader json;

		REQUIRE(item->data >= data && item->data + item->length <= data + length);
		json_begin(&json, item->data, item->length);
		json_skip(&json);
		REQUIRE(json_end(&json));
	}
}

/* The linker puts these in the place of log.c's, so that nothing is stored.  A writer is its Log.
 */
extern LogWriter *__wrap_log_open(const Log *log);
extern int64 __wrap_log_close(LogWriter *writer);
extern const char *__wrap_log_append(LogWriter *writer, LogEntry *entry);

LogWriter *
__wrap_log_open(const Log *log)
{
	return (LogWriter *) unconstify(Log *, log);
}

int64
__wrap_log_close(LogWriter *writer)
{
	return 0;
}

const char *
__wrap_log_append(LogWriter *writer, LogEntry *entry)
{
	const Log *log = (const Log *) writer;
	const char *problem = log == &spans_log ? check_span(entry) : entry_sanitize(log, entry);

	for (int i = 0; problem == NULL && log->columns[i].key != NULL; i++)
	{
		if (!entry->nulls[i] && log->columns[i].type == VALUE_JSON)
			check_jsonb(DatumGetJsonbP(entry->values[i]));
		else if (!entry->nulls[i] && log->columns[i].type == VALUE_TEXT)
		{
			const text *value = DatumGetTextPP(entry->values[i]);

			REQUIRE(pg_verifymbstr(VARDATA_ANY(value), (int) VARSIZE_ANY_EXHDR(value), true));
		}
	}
	return problem;
}

static void
take_record(const Kind *kind, const Log *log, const char *data, size_t length)
{
	Intake intake = {.kind = kind, .workspace = "default"};
	Record record = {.data = data, .length = length};

	record.type = length > 0 && data[0] == '{' ? RECORD_OBJECT : RECORD_TEXT;
	kind->take(&intake, unconstify(Log *, log), &record);
}

static void
fuzz_logs(const char *data, size_t length)
{
	const Kind *const kinds[] = {&audit_log_kind, &boot_events_kind, &http_requests_kind,
								 &sandbox_events_kind};

	for (size_t i = 0; i < lengthof(kinds); i++)
		take_record(kinds[i], kinds[i]->log, data, length);
}

static void
fuzz_forkd_audit(const char *data, size_t length)
{
	take_record(&forkd_audit_kind, &audit_log, data, length);
}

static void
fuzz_gempba(const char *data, size_t length)
{
	Broadcast line;
	Topology topology;

	if (gempba_read_line(data, length, &line) == NULL && line.topology.length > 0)
		gempba_read_topology(line.topology, &topology);
}

static void
fuzz_timestamp(const char *data, size_t length)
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
fuzz_credentials(const char *data, size_t length)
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
fuzz_audit_detail(const char *data, size_t length)
{
	int padding = length % 2 == 1 ? 230 : 0;
	char *once = sanitized_detail(psprintf("%*s%s", padding, "", as_text(data, length)));

	REQUIRE(pg_mbstrlen(once) <= 256 + (int) strlen("exit=-2147483648 cmd= ...(truncated)"));
	REQUIRE(strcmp(sanitized_detail(once), once) == 0);
}

/* The meters start with a reading, so that one answer gives rates. */
static void
fuzz_probe(const char *data, size_t length)
{
	const CpuMeter earlier = {.is_set = true, .cpu_seconds = 1, .uptime = 1};
	Probe probe;
	Sample sample;

	probe_start(&probe, 0);
	probe.meters = (BoxMeters){earlier, earlier, earlier};
	probe_request(&probe);
	if (probe_feed(&probe, data, length, &sample) == PROBE_ANSWERED && sample_sanitize(&sample))
		sample_to_jsonb(&sample);
}

static void
check_process(void *unused, const ProcessReading *reading)
{
	const double counts[] = {reading->started,		  reading->threads,	   reading->virtual_bytes,
							 reading->resident_bytes, reading->read_bytes, reading->written_bytes};

	for (size_t i = 0; i < lengthof(counts); i++)
		REQUIRE(isnan(counts[i]) || (counts[i] >= 0 && counts[i] <= MAX_EXACT));
	REQUIRE(reading->presence != PROCESS_PRESENT || reading->started + reading->cpu_seconds >= 0);
	REQUIRE(reading->boot_id[0] == '\0' || strlen(reading->boot_id) == BOOT_ID_LENGTH);
}

/* The input is tried as a box's answer, and as the name of a process. */
static void
fuzz_process(const char *data, size_t length)
{
	ProcessReading reading = process_reading_of(1);
	Probe probe;
	Sample sample;

	probe_start(&probe, 0);
	probe_request_processes(&probe, list_make2_int(1, 2), check_process, NULL);
	probe_feed(&probe, data, length, &sample);

	process_read_stat(&reading,
					  psprintf("1 (%s) S 0 1 1 0 -1 0 0 0 0 0 70 30 0 0 20 0 1 0 55 8192 2 0\n",
							   pnstrdup(data, length)),
					  4096);
	REQUIRE(reading.presence == PROCESS_PRESENT && reading.started == 55);
}

static void
fuzz_sample(const char *data, size_t length)
{
	Jsonb *json = server_jsonb(as_text(data, length));
	Sample sample;

	if (json == NULL)
		return;
	mask_jsonb_credentials(json);
	if (!sample_from_jsonb(&sample, json))
		return;
	json = sample_to_jsonb(&sample);
	REQUIRE(sample_from_jsonb(&sample, json));
	REQUIRE(compareJsonbContainers(&json->root, &sample_to_jsonb(&sample)->root) == 0);
}

/* The input is a location without its first slash, a newline, and a path. */
static void
fuzz_rotation(const char *data, size_t length)
{
	char *path = psprintf("/%s", as_text(data, length));
	const char *location = strsep(&path, "\n");
	const char *pattern = rotation_pattern(location);

	REQUIRE(strncmp(pattern, location, strlen(pattern) - 1) == 0);
	if (path != NULL)
		rotation_role(location, path);
	if (strpbrk(location, "*?[") == NULL)
	{
		REQUIRE(rotation_role(location, location) == ROLE_LIVE);
		REQUIRE(rotation_role(location, psprintf("%s.2.gz", location)) == ROLE_GENERATION);
	}
}

/* A target may be refused, but only for not being text. */
static void
check_target(const char *method, const char *target)
{
	MemoryContext memory = CurrentMemoryContext;

	PG_TRY();
	{
		Request request = request_parse(method, target);

		check_jsonb(request.query);
		REQUIRE(request.id == NULL || pg_verifymbstr(request.id, (int) strlen(request.id), true));
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		REQUIRE(geterrcode() == ERRCODE_CHARACTER_NOT_IN_REPERTOIRE);
		FlushErrorState();
	}
	PG_END_TRY();
}

/* The input is tried as a request's target, and as an id and a parameter in one. */
static void
fuzz_request(const char *data, size_t length)
{
	const char *text = as_text(data, length);
	StringInfo encoded = makeStringInfo();
	Request request;

	check_target("GET", pnstrdup(data, length));
	check_target("POST", pnstrdup(data, length));
	if (text[0] == '\0')
		return;

	url_append_encoded(encoded, text);
	request =
		request_parse("GET", psprintf("/v1/runs/%s?workspace=%s", encoded->data, encoded->data));
	REQUIRE(strcmp(request.id, text) == 0 && strcmp(request.workspace, text) == 0);

	/* A form's body has no terminator. */
	if (memchr(data, '%', length) == NULL && pg_verifymbstr(data, (int) length, true))
		check_jsonb(url_read_query((Span){data, length}));
}

const FuzzTarget fuzz_targets[] = {
	{"unpack", fuzz_unpack},
	{"framer", fuzz_framer},
	{"container_log", fuzz_container_log},
	{"json", fuzz_json},
	{"forkd_audit", fuzz_forkd_audit},
	{"gempba", fuzz_gempba},
	{"timestamp", fuzz_timestamp},
	{"credentials", fuzz_credentials},
	{"audit_detail", fuzz_audit_detail},
	{"probe", fuzz_probe},
	{"process", fuzz_process},
	{"sample", fuzz_sample},
	{"rotation", fuzz_rotation},
	{"request", fuzz_request},
	{"json_any", fuzz_json_any},
	{"logs", fuzz_logs},
	{"block", fuzz_block},
	{"summary", fuzz_summary},
	{"round_trip", fuzz_round_trip},
	{"json_lists", fuzz_json_lists},
	{"metric_line", fuzz_metric_line},
	{"layout", fuzz_layout},
	{"scrape", fuzz_scrape},
	{"series_block", fuzz_series_block},
	{"otlp_protobuf", fuzz_otlp},
	{"otlp_json", fuzz_otlp},
	{"span_text", fuzz_span_text},
	{"cloudevent", fuzz_cloudevent},
	{0},
};
