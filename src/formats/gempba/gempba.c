/*
 * gempba.c
 *	  One line of a GemPBA center's broadcast, in schema 1's terms.
 *
 * Schema 2's names are aliases.  A line without a version is schema 1, with
 * perhaps a CPU mask for a CPU list, and with edges indexed by their target.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/jsonb.h"
#include "utils/timestamp.h"

#include "base/jsonb_build.h"
#include "formats/gempba/gempba.h"
#include "formats/json/json_nested.h"

#define NEWEST_SCHEMA 2
#define MAX_WORKER_ID (GEMPBA_MAX_WORKERS - 1)
#define MAX_SOCKETS 8
#define MAX_CPUS 8192
#define MAX_NAME_BYTES 255
#define MAX_ELAPSED_SECONDS 1000000000

static void *read_edges(JsonReader *json);

/* clang-format off */
const JsonField gempba_worker_fields[] = {
	[WORKER_FIELD_ID] = {"worker_id", VALUE_COUNT, "rank", .is_required = true, .max = MAX_WORKER_ID},
	[WORKER_FIELD_SEQ_NO] = {"seq_no", VALUE_COUNT, .is_required = true},
	{"worker_local_ms", VALUE_COUNT, .alias = "rank_local_ms"},
	{"tasks_local_total", VALUE_COUNTER, .alias = "tasks_started_total"},
	{"tasks_sent_total", .type = VALUE_COUNTER},
	{"tasks_recv_total", .type = VALUE_COUNTER},
	{"tasks_running", .type = VALUE_COUNT},
	{"scheduler_pending_count", .type = VALUE_COUNT},
	{"idle_microseconds_per_worker", VALUE_COUNTER, .alias = "idle_microseconds_per_thread"},
	{"process_cpu_pct", VALUE_REAL, .max = 100 * (uint64) MAX_CPUS},
	{"process_rss_bytes", .type = VALUE_COUNTER},
	{"process_threads", VALUE_COUNT, .max = PG_INT32_MAX},
	[WORKER_FIELD_EDGES] = {"edges_out", VALUE_CUSTOM, .read = read_edges},
	{"bytes_sent_total", .type = VALUE_COUNTER},
	{"bytes_recv_total", .type = VALUE_COUNTER},
	{"send_microseconds_total", .type = VALUE_COUNTER},
	{"recv_microseconds_total", .type = VALUE_COUNTER},
	{"spawn_rejected_pool_full", .type = VALUE_COUNTER},
	{"spawn_remote_rejected", .type = VALUE_COUNTER},
	{"idle_microseconds_starved", .type = VALUE_COUNTER},
	{"idle_microseconds_imbalanced", .type = VALUE_COUNTER},
	{"sched_running_microseconds", .type = VALUE_COUNTER},
	{"sched_waiting_microseconds", .type = VALUE_COUNTER},
	{"first_task_ms", .type = VALUE_COUNTER},
	{"last_task_ms", .type = VALUE_COUNTER},
	{"assign_latency_microseconds_total", .type = VALUE_COUNTER},
	{"assign_count", .type = VALUE_COUNTER},
	{"assign_latency_microseconds_max", .type = VALUE_COUNTER},
	{"available_microseconds_queue_empty", .type = VALUE_COUNTER},
	{"coordinator_state_msgs_total", .type = VALUE_COUNTER},
	{"coordinator_score_proposals_total", .type = VALUE_COUNTER},
	{"coordinator_score_broadcasts_total", .type = VALUE_COUNTER},
	{"score_proposals_sent", .type = VALUE_COUNTER},
	{"last_score_improvement_ms", .type = VALUE_COUNTER},
	{"coordinator_full_microseconds", .type = VALUE_COUNTER},
	{"telemetry_microseconds_total", .type = VALUE_COUNTER},
	{0}};

static const JsonField socket_load_fields[] = {
	{"socket_id", VALUE_COUNT, .max = PG_INT32_MAX},
	{"cpu_pct", VALUE_REAL, .zero_is_null = true, .max = 100 * (uint64) MAX_CPUS},
	{"mem_total_bytes", VALUE_COUNTER, .zero_is_null = true},
	{"mem_used_bytes", VALUE_COUNTER, .zero_is_null = true},
	{0}};
static const JsonField socket_load = {"socket", VALUE_OBJECT, .members = socket_load_fields};

static const JsonField net_fields[] = {
	{"bytes_in", VALUE_COUNTER, .zero_is_null = true},
	{"bytes_out", VALUE_COUNTER, .zero_is_null = true},
	{"packets_in", VALUE_COUNTER, .zero_is_null = true},
	{"packets_out", VALUE_COUNTER, .zero_is_null = true},
	{0}};

static const JsonField disk_fields[] = {
	{"read_bytes", VALUE_COUNTER, .zero_is_null = true},
	{"write_bytes", VALUE_COUNTER, .zero_is_null = true},
	{0}};

const JsonField gempba_node_fields[] = {
	{"sentinel_worker_id", VALUE_COUNT, "sentinel_rank", .max = MAX_WORKER_ID},
	{"sentinel_local_ms", VALUE_COUNT, .is_required = true},
	{"hostname", VALUE_TEXT, .is_required = true, .max = MAX_NAME_BYTES},
	{"socket_count", VALUE_COUNT, .zero_is_null = true, .max = MAX_SOCKETS},
	{"logical_cores", VALUE_COUNT, .zero_is_null = true},
	{"mem_total_bytes", VALUE_COUNTER, .zero_is_null = true},
	{"mem_avail_bytes", .type = VALUE_COUNTER},
	{"cgroup_mem_used_bytes", VALUE_COUNTER, .zero_is_null = true},
	{"cgroup_mem_limit_bytes", VALUE_COUNTER, .zero_is_null = true},
	{"sockets", VALUE_ARRAY, .max = MAX_SOCKETS, .members = &socket_load},
	{"net_aggregate", VALUE_OBJECT, .members = net_fields},
	{"disk_aggregate", VALUE_OBJECT, .members = disk_fields},
	{0}};

static const JsonField cpu_id = {"cpu", VALUE_COUNT, .max = MAX_CPUS - 1};
static const JsonField worker_id = {"worker", VALUE_COUNT, .max = MAX_WORKER_ID};

static const JsonField socket_fields[] = {
	{"socket_id", VALUE_COUNT, "id", .max = PG_INT32_MAX},
	{"name", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"physical_cores", VALUE_COUNT, .zero_is_null = true},
	{"logical_cores", VALUE_COUNT, .zero_is_null = true},
	{"cpu_ids", VALUE_ARRAY, .max = MAX_CPUS, .members = &cpu_id},
	{0}};
static const JsonField socket_layout = {"socket", VALUE_OBJECT, .members = socket_fields};

static const JsonField host_fields[] = {
	{"hostname", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"sentinel_worker_id", VALUE_COUNT, "sentinel_rank", .max = MAX_WORKER_ID},
	{"total_physical_cores", VALUE_COUNT, .zero_is_null = true},
	{"total_logical_cores", VALUE_COUNT, .zero_is_null = true},
	{"mem_total_bytes", VALUE_COUNTER, .zero_is_null = true},
	{"worker_ids", VALUE_ARRAY, "ranks", .max = GEMPBA_MAX_WORKERS, .members = &worker_id},
	{"sockets", VALUE_ARRAY, .max = MAX_SOCKETS, .members = &socket_layout},
	{0}};
static const JsonField host = {"node", VALUE_OBJECT, .members = host_fields};

static const JsonField identity_fields[] = {
	{"worker_id", VALUE_COUNT, "rank", .max = MAX_WORKER_ID},
	{"hostname", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"pid", VALUE_COUNT, .zero_is_null = true},
	{"primary_socket", .type = VALUE_INTEGER},
	{"role", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"allowed_cpu_ids", VALUE_ARRAY, .max = MAX_CPUS, .members = &cpu_id},
	{"allowed_cpu_mask", .type = VALUE_BIT_MASK},
	{0}};
static const JsonField identity = {"identity", VALUE_OBJECT, .members = identity_fields};

static const JsonField marker_fields[] = {
	{"elapsed_ms", .type = VALUE_COUNT},
	{"label", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"source", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{0}};
static const JsonField marker = {"marker", VALUE_OBJECT, .members = marker_fields};

static const JsonField run_fields[] = {
	{"scheduler", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"load_balancer", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"runtime_mode", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"world_size", .type = VALUE_COUNT},
	{"threads_per_process", VALUE_COUNT, .zero_is_null = true},
	{"gempba_version", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{"annotations", VALUE_TEXT_MAP, .max = 256},
	{"markers", VALUE_ARRAY, .max = 1024, .members = &marker},
	{0}};

static const JsonField topology_fields[] = {
	{"nodes", VALUE_ARRAY, .max = GEMPBA_MAX_WORKERS, .members = &host},
	{"identities", VALUE_ARRAY, .max = GEMPBA_MAX_WORKERS, .members = &identity},
	{"run", VALUE_OBJECT, .members = run_fields},
	{0}};
/* clang-format on */

StaticAssertDecl(lengthof(gempba_worker_fields) <= GEMPBA_MAX_FIELDS, "Frame is too small");

/* By hand, because a line can hold a million of these. */
static void
read_edge(JsonReader *json, uint64 to, Edges *edges)
{
	uint64 bytes = 0;
	uint64 count = 0;

	for (json_enter_object(json); json_next_key(json);)
	{
		if (json_key_is(json, "to"))
			json_read_count(json, MAX_WORKER_ID, &to);
		else if (json_key_is(json, "bytes"))
			json_read_count(json, PG_UINT64_MAX, &bytes);
		else if (json_key_is(json, "count"))
			json_read_count(json, PG_UINT64_MAX, &count);
		else
			json_skip(json);
	}

	if (bytes != 0 || count != 0)
	{
		accumArrayResult(edges->to, Int32GetDatum(to), false, INT4OID, CurrentMemoryContext);
		accumArrayResult(edges->bytes, UInt64GetDatum(bytes), false, INT8OID, CurrentMemoryContext);
		accumArrayResult(edges->counts, UInt64GetDatum(count), false, INT8OID,
						 CurrentMemoryContext);
	}
}

static bool
within_worker_limit(JsonReader *json, int count, const char *what)
{
	return count < GEMPBA_MAX_WORKERS ||
		   json_fail(json, "more than %d %s, which is the limit", GEMPBA_MAX_WORKERS, what);
}

static void *
read_edges(JsonReader *json)
{
	Edges *edges = palloc(sizeof(Edges));

	edges->to = initArrayResult(INT4OID, CurrentMemoryContext, false);
	edges->bytes = initArrayResult(INT8OID, CurrentMemoryContext, false);
	edges->counts = initArrayResult(INT8OID, CurrentMemoryContext, false);

	json_enter_array(json);
	for (int i = 0; json_next_item(json) && within_worker_limit(json, i, "edges from a worker");
		 i++)
	{
		if (!json_skip_null(json))
			read_edge(json, i, edges);
	}
	return edges;
}

static List *
read_frames(JsonReader *json, const JsonField *fields, const char *what)
{
	List *frames = NIL;

	json_enter_array(json);
	while (json_next_item(json) && within_worker_limit(json, list_length(frames), what))
	{
		Frame *frame = palloc(sizeof(Frame));

		json_read_fields(json, fields, frame->values, frame->nulls);
		frames = lappend(frames, frame);
	}
	return frames;
}

static void *
read_workers(JsonReader *json)
{
	return read_frames(json, gempba_worker_fields, "workers");
}

static void *
read_nodes(JsonReader *json)
{
	return read_frames(json, gempba_node_fields, "nodes");
}

static void *
read_topology_text(JsonReader *json)
{
	Span *text = palloc(sizeof(Span));

	json_read_span(json, text);
	return text;
}

/* Checked at once: what follows may make no sense to us. */
static void *
read_version(JsonReader *json)
{
	int64 *version = palloc0(sizeof(int64));

	if (json_read_integer(json, PG_INT64_MIN, PG_INT64_MAX, version) &&
		(*version < 1 || *version > NEWEST_SCHEMA))
		json_fail(json, "unknown GemPBA schema version " INT64_FORMAT "; crabtel reads 1 and 2",
				  *version);
	return version;
}

enum
{
	LINE_VERSION,
	LINE_RUN_ID,
	LINE_TS,
	LINE_ELAPSED,
	LINE_PAUSED,
	LINE_FINAL,
	LINE_TOPOLOGY,
	LINE_WORKERS,
	LINE_NODES,
	LINE_WORKSPACE,
};

static const JsonField line_fields[] = {
	[LINE_VERSION] = {"version", VALUE_CUSTOM, .read = read_version},
	[LINE_RUN_ID] = {"run_id", VALUE_TEXT, .max = MAX_NAME_BYTES},
	[LINE_TS] = {"ts", VALUE_TIME_MS, .is_required = true},
	[LINE_ELAPSED] = {"elapsed_seconds", VALUE_REAL, .max = MAX_ELAPSED_SECONDS},
	[LINE_PAUSED] = {"paused", .type = VALUE_BOOL},
	[LINE_FINAL] = {"final", .type = VALUE_BOOL},
	[LINE_TOPOLOGY] = {"topology", VALUE_CUSTOM, .read = read_topology_text},
	[LINE_WORKERS] = {"workers", VALUE_CUSTOM, "ranks", .read = read_workers},
	[LINE_NODES] = {"nodes", VALUE_CUSTOM, .read = read_nodes},
	[LINE_WORKSPACE] = {"workspace_id", VALUE_TEXT, .max = MAX_NAME_BYTES},
	{0},
};

const char *
gempba_read_line(const char *data, size_t length, Broadcast *line)
{
	Datum values[lengthof(line_fields)] = {0};
	bool nulls[lengthof(line_fields)];
	JsonReader json;

	json_begin(&json, data, length);
	json_read_fields(&json, line_fields, values, nulls);
	if (!json_end(&json))
		return json.problem;
	if (nulls[LINE_WORKERS] && nulls[LINE_NODES] && nulls[LINE_TOPOLOGY] && nulls[LINE_PAUSED])
		return "not a GemPBA broadcast: \"workers\" is missing";

	/* What is missing has stayed zero. */
	*line = (Broadcast){
		.schema_version =
			nulls[LINE_VERSION] ? 1 : (int) *(int64 *) DatumGetPointer(values[LINE_VERSION]),
		.workspace = nulls[LINE_WORKSPACE] ? NULL : TextDatumGetCString(values[LINE_WORKSPACE]),
		.run_id = nulls[LINE_RUN_ID] ? NULL : TextDatumGetCString(values[LINE_RUN_ID]),
		.ts = DatumGetTimestampTz(values[LINE_TS]),
		.elapsed_seconds = nulls[LINE_ELAPSED] ? 0 : (int64) DatumGetFloat8(values[LINE_ELAPSED]),
		.paused = DatumGetBool(values[LINE_PAUSED]),
		.final = DatumGetBool(values[LINE_FINAL]),
		.workers = (List *) DatumGetPointer(values[LINE_WORKERS]),
		.nodes = (List *) DatumGetPointer(values[LINE_NODES]),
	};
	if (!nulls[LINE_TOPOLOGY])
		line->topology = *(Span *) DatumGetPointer(values[LINE_TOPOLOGY]);
	return NULL;
}

/* Identities are in order of worker, and the center is always there first. */
static const char *
find_center(Jsonb *topology)
{
	JsonbValue *identities = jsonb_find(&topology->root, "identities");
	JsonbValue *first =
		identities ? getIthJsonbValueFromContainer(identities->val.binary.data, 0) : NULL;
	JsonbValue *hostname = first ? jsonb_find(first->val.binary.data, "hostname") : NULL;
	JsonbValue *pid = first ? jsonb_find(first->val.binary.data, "pid") : NULL;
	JsonbValue *id = first ? jsonb_find(first->val.binary.data, "worker_id") : NULL;

	if (hostname == NULL || pid == NULL ||
		(id != NULL && strcmp(numeric_normalize(id->val.numeric), "0") != 0))
		return NULL;
	return psprintf("%.*s:%s", hostname->val.string.len, hostname->val.string.val,
					numeric_normalize(pid->val.numeric));
}

const char *
gempba_read_topology(Span text, Topology *topology)
{
	static const JsonField whole = {"topology", VALUE_OBJECT, .members = topology_fields};
	JsonReader json;

	*topology = (Topology){0};
	json_begin(&json, text.data, text.length);
	json.field = whole.key;
	if (json_read_nested(&json, &whole, &topology->jsonb))
		topology->center = find_center(DatumGetJsonbP(topology->jsonb));
	return json.problem;
}
