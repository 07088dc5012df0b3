/*
 * frames.c
 *	  The new frames of one job, on their way into its rings.
 *
 * Every line carries each worker's latest frame, new or not.  Repeats are
 * dropped here where that is cheap, and by the primary keys otherwise.  Edges
 * are cumulative, so only a worker's latest are kept, as arrays in its one row.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"
#include "utils/typcache.h"

#include "base/jsonb_build.h"
#include "base/settings.h"
#include "pg/access.h"
#include "pg/query.h"
#include "storage/jobs/frames.h"

/* Rows for a table whose columns are job_id, ts, and some fields of a frame. */
typedef struct FrameRows
{
	Row row;
	int field_count;
	ArrayBuildState *array;
} FrameRows;

typedef struct WorkerTrack
{
	int64 highest_seq_no; /* -1 before its first frame */
	int64 added_seq_no;
	const Frame *latest; /* NULL if the stored one still is */
	TimestampTz latest_ts;
} WorkerTrack;

struct FrameBatch
{
	MemoryContext memory; /* holds this struct */
	Datum job_id;
	FrameRows worker_frames;
	FrameRows node_frames;
	WorkerTrack workers[GEMPBA_MAX_WORKERS];
};

static FrameRows
rows_for(const char *table, const JsonField *fields)
{
	Oid row_type = get_rel_type_id(private_table(table, RowExclusiveLock));
	FrameRows rows = {.row = row_of_nulls(lookup_rowtype_tupdesc_copy(row_type, -1)),
					  .array = initArrayResult(row_type, CurrentMemoryContext, false)};

	for (; fields->key != NULL && fields->type != VALUE_CUSTOM; fields++, rows.field_count++)
	{
		if (column_index(rows.row.type, fields->key, json_field_type(fields)) !=
			2 + rows.field_count)
			elog(ERROR, "column \"%s\" of %s is out of place", fields->key, table);
	}
	return rows;
}

static void
add_row(FrameRows *rows, Datum job_id, TimestampTz ts, const Frame *frame)
{
	row_set(&rows->row, 0, job_id);
	row_set(&rows->row, 1, TimestampTzGetDatum(ts));
	memcpy(rows->row.values + 2, frame->values, rows->field_count * sizeof(Datum));
	memcpy(rows->row.nulls + 2, frame->nulls, rows->field_count * sizeof(bool));
	array_append_value(rows->array, HeapTupleGetDatum(row_to_tuple(&rows->row)));
}

FrameBatch *
frames_begin(const char *job_id)
{
	static KeptQuery query = {
		.sql = "SELECT worker_id, seq_no FROM crabtel_private.job_workers WHERE job_id = $1"};
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel frames", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	FrameBatch *batch = palloc(sizeof(FrameBatch));
	uint64 count = query_run(&query, text_argument(job_id));

	for (int id = 0; id < GEMPBA_MAX_WORKERS; id++)
		batch->workers[id] = (WorkerTrack){.highest_seq_no = -1, .added_seq_no = -1};
	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		WorkerTrack *worker =
			&batch->workers[(uint64) row_int64(&row, "worker_id") % GEMPBA_MAX_WORKERS];

		worker->highest_seq_no = worker->added_seq_no = row_int64(&row, "seq_no");
	}

	batch->memory = memory;
	batch->job_id = CStringGetTextDatum(job_id);
	batch->worker_frames = rows_for("worker_frames", gempba_worker_fields);
	batch->node_frames = rows_for("node_frames", gempba_node_fields);
	MemoryContextSwitchTo(caller);
	return batch;
}

static int64
field_of(const Frame *frame, WorkerField field)
{
	return DatumGetInt64(frame->values[field]);
}

/* Has some worker's count gone back, and none gone on? */
bool
frames_start_over(const FrameBatch *batch, const Broadcast *line)
{
	bool went_back = false;
	ListCell *cell;

	foreach(cell, line->workers)
	{
		int64 highest = batch->workers[field_of(lfirst(cell), WORKER_FIELD_ID)].highest_seq_no;
		int64 seq_no = field_of(lfirst(cell), WORKER_FIELD_SEQ_NO);

		if (highest >= 0 && seq_no > highest)
			return false;
		went_back |= seq_no < highest;
	}
	return went_back;
}

void
frames_add(FrameBatch *batch, const Broadcast *line)
{
	ListCell *cell;

	foreach(cell, line->workers)
	{
		const Frame *frame = lfirst(cell);
		WorkerTrack *worker = &batch->workers[field_of(frame, WORKER_FIELD_ID)];
		int64 seq_no = field_of(frame, WORKER_FIELD_SEQ_NO);

		if (seq_no != worker->added_seq_no)
			add_row(&batch->worker_frames, batch->job_id, line->ts, frame);
		worker->added_seq_no = seq_no;

		if (seq_no > worker->highest_seq_no)
			*worker = (WorkerTrack){seq_no, seq_no, frame, line->ts};
	}
	foreach(cell, line->nodes)
		add_row(&batch->node_frames, batch->job_id, line->ts, lfirst(cell));
}

/* Schema 2's further counters, as one object. */
static Datum
further_counters(const Frame *frame)
{
	JsonbParseState *state = NULL;

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	for (int i = WORKER_FIELD_EDGES + 1; gempba_worker_fields[i].key != NULL; i++)
	{
		if (!frame->nulls[i])
			jsonb_push_pair(&state, gempba_worker_fields[i].key,
							jsonb_number(DatumGetNumeric(frame->values[i])));
	}
	return JsonbPGetDatum(JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL)));
}

static ArrayBuildState *
latest_rows(const FrameBatch *batch)
{
	FrameRows rows = rows_for("job_workers", gempba_worker_fields);
	int counters = column_index(rows.row.type, "counters", JSONBOID);
	int to = column_index(rows.row.type, "edges_to", INT4ARRAYOID);
	int bytes = column_index(rows.row.type, "edges_bytes", INT8ARRAYOID);
	int counts = column_index(rows.row.type, "edges_count", INT8ARRAYOID);

	for (int id = 0; id < GEMPBA_MAX_WORKERS; id++)
	{
		const Frame *frame = batch->workers[id].latest;

		if (frame == NULL)
			continue;

		row_set(&rows.row, counters, further_counters(frame));
		rows.row.nulls[to] = rows.row.nulls[bytes] = rows.row.nulls[counts] = true;
		if (!frame->nulls[WORKER_FIELD_EDGES])
		{
			const Edges *edges = (Edges *) DatumGetPointer(frame->values[WORKER_FIELD_EDGES]);

			row_set(&rows.row, to, makeArrayResult(edges->to, CurrentMemoryContext));
			row_set(&rows.row, bytes, makeArrayResult(edges->bytes, CurrentMemoryContext));
			row_set(&rows.row, counts, makeArrayResult(edges->counts, CurrentMemoryContext));
		}
		add_row(&rows, batch->job_id, batch->workers[id].latest_ts, frame);
	}
	return rows.array;
}

/* Store the batch and free it: one call can go through thousands of jobs. */
void
frames_end(FrameBatch *batch)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.add_frames($1, $2, $3, $4, $5)"};
	MemoryContext caller = MemoryContextSwitchTo(batch->memory);

	if (batch->worker_frames.array->nelems + batch->node_frames.array->nelems > 0)
		query_run(&query, {.type = TEXTOID, .value = batch->job_id},
				  array_argument(batch->worker_frames.array), array_argument(latest_rows(batch)),
				  array_argument(batch->node_frames.array),
				  int64_argument(settings.frame_ring_seconds));
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(batch->memory);
}
