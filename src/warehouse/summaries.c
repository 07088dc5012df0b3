/*
 * summaries.c
 *	  Adds up a report's samples from the warehouse.
 *
 * The shards summarize each slice of samples, as summary.c does here.  The code that
 * joins local slices then joins those, so the two kinds of report cannot drift apart.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "base/id_table.h"
#include "formats/text/timestamp.h"
#include "pg/access.h"
#include "pg/query.h"
#include "warehouse/client.h"
#include "warehouse/row_binary.h"
#include "warehouse/summaries.h"
#include "warehouse/text.h"

typedef struct Slice
{
	Span sandbox; /* as the warehouse has it */
	Summary summary;
} Slice;

/* So many ids of 255 bytes fit into one of ClickHouse's queries. */
#define MAX_NAMED_SANDBOXES 200

static double
get_double(ByteReader *in)
{
	return (Value){.integer = (int64) get_fixed(in)}.real;
}

static TimestampTz
get_time(ByteReader *in)
{
	return (TimestampTz) (get_fixed(in) + UNIX_EPOCH);
}

/* Whatever answers may not be ClickHouse, and its figures must not overflow the sums. */
static int64
get_between(ByteReader *in, int64 min, int64 max)
{
	int64 value = (int64) get_fixed(in);

	bytes_require(in, value >= min && value <= max);
	return value;
}

static void
get_gauge(ByteReader *in, Summary *summary, int gauge)
{
	double last;

	summary->gauges[gauge].count = get_between(in, 0, summary->count);
	summary->gauges[gauge].sum = get_double(in);
	summary->gauges[gauge].peak = get_double(in);
	summary->gauges[gauge].integral = get_double(in);
	last = get_double(in);
	summary->has_last[gauge] = last >= 0;
	summary->last[gauge] = last >= 0 ? last : 0;
}

static void
get_counter(ByteReader *in, const Summary *summary, Counter *counter)
{
	counter->is_known = get_fixed(in) > 0;
	counter->first.ts = get_time(in);
	counter->first.value = get_between(in, 0, PG_INT64_MAX);
	counter->last.ts = get_time(in);
	counter->last.value = get_between(in, 0, PG_INT64_MAX);
	counter->increase = get_double(in);
	bytes_require(in, !counter->is_known || (summary->first_ts <= counter->first.ts &&
											 counter->first.ts <= counter->last.ts &&
											 counter->last.ts <= summary->last_ts));
}

/* In the order of slices_query() in sql/warehouse/queries.sql. */
static Slice *
get_slice(ByteReader *in, bool has_counters)
{
	Slice *slice = palloc0(sizeof(Slice));
	Summary *summary = &slice->summary;

	slice->sandbox = get_span(in);
	summary->count = get_between(in, 1, USECS_PER_HOUR);
	summary->first_ts = get_time(in);
	summary->last_ts = get_time(in);
	summary->covered = get_between(in, 0, USECS_PER_HOUR);
	for (int i = 0; i < GAUGE_COUNT; i++)
		get_gauge(in, summary, i);
	for (int i = 0; i < COUNTER_COUNT && has_counters; i++)
		get_counter(in, summary, &summary->counters[i]);

	bytes_require(
		in, slice->sandbox.length < sizeof(Id) && timestamp_is_writable(summary->first_ts) &&
				timestamp_is_writable(summary->last_ts) && summary->first_ts <= summary->last_ts &&
				summary->last_ts - summary->first_ts < USECS_PER_HOUR);
	return slice;
}

/* As local windows come. */
static int
compare_slices(const ListCell *left, const ListCell *right)
{
	const Slice *a = lfirst(left);
	const Slice *b = lfirst(right);
	int order = hour_of(a->summary.first_ts) == hour_of(b->summary.first_ts)
					? span_compare(a->sandbox, b->sandbox)
					: 0;

	return order != 0 ? order
					  : (a->summary.first_ts > b->summary.first_ts) -
							(a->summary.first_ts < b->summary.first_ts);
}

static List *
ask_for_slices(const char *sql, bool has_counters, bool shards_may_finish)
{
	Span answer = warehouse_ask(sql, shards_may_finish);
	ByteReader in = {(const uint8 *) answer.data, (const uint8 *) answer.data + answer.length,
					 NULL};
	List *slices = NIL;

	while (in.next != in.end)
	{
		CHECK_FOR_INTERRUPTS();
		slices = lappend(slices, get_slice(&in, has_counters));
	}
	if (in.problem != NULL)
		warehouse_refuse_answer();
	list_sort(slices, compare_slices);
	return slices;
}

/* They do where a sandbox has moved to another shard, as when one was added. */
static bool
do_slices_overlap(const List *slices)
{
	for (int i = 1; i < list_length(slices); i++)
	{
		const Slice *before = list_nth(slices, i - 1);
		const Slice *slice = list_nth(slices, i);

		if (slice->summary.first_ts <= before->summary.last_ts &&
			span_compare(slice->sandbox, before->sandbox) == 0)
			return true;
	}
	return false;
}

static Argument
optional_argument(const text *id)
{
	return (Argument){.type = TEXTOID, .value = PointerGetDatum(id), .is_null = id == NULL};
}

/* With "sandboxes", only those are asked for, and each sample is a slice. */
static List *
slices_in(const UsageQuery *query, const Row *stretch, ArrayBuildState *sandboxes)
{
	static KeptQuery make_query = {
		.sql = "SELECT crabtel_private.slices_query($1, $2, $3, $4, $5, $6, $7, $8, $9) AS sql",
		.is_read_only = true};
	const char *sql;
	List *slices;
	Row row;

	query_run(&make_query, optional_argument(query->workspace), optional_argument(query->sandbox),
			  time_argument(row_time(stretch, "first")), time_argument(row_time(stretch, "next")),
			  time_argument(query->since),
			  time_argument(query->origin +
							steps_from(query->origin, query->since, query->step) * query->step),
			  int64_argument(query->step), bool_argument(query->wants_counters),
			  sandboxes ? array_argument(sandboxes)
						: (Argument){.type = TEXTARRAYOID, .is_null = true});
	row = query_row(0);
	sql = row_text(&row, "sql");

	slices = ask_for_slices(sql, query->wants_counters, true);
	return do_slices_overlap(slices) ? ask_for_slices(sql, query->wants_counters, false) : slices;
}

/* The shards know no ledger.  Where a slice must be cut by one, its sandbox's samples come singly.
 */
static List *
cut_slices(const UsageQuery *query, Usage *usage, const Row *stretch, const List *slices)
{
	HTAB *uncut = id_table_create("crabtel uncut slices", sizeof(Id), CurrentMemoryContext);
	ArrayBuildState *sandboxes = NULL;
	List *result = NIL;
	ListCell *cell;

	foreach(cell, slices)
	{
		const Slice *slice = lfirst(cell);
		const text *sandbox = text_from_warehouse(slice->sandbox);
		bool is_known = true;

		if (usage_needs_cuts(usage, sandbox, &slice->summary))
			id_table_enter(uncut, text_to_cstring(sandbox), sizeof(Id), &is_known);
		if (!is_known)
			sandboxes = accumArrayResult(sandboxes, PointerGetDatum(sandbox), false, TEXTOID,
										 CurrentMemoryContext);
		if (sandboxes != NULL &&
			(sandboxes->nelems == MAX_NAMED_SANDBOXES || lnext(slices, cell) == NULL))
		{
			result = list_concat(result, slices_in(query, stretch, sandboxes));
			sandboxes = NULL;
		}
	}

	foreach(cell, slices)
	{
		const Slice *slice = lfirst(cell);

		if (id_table_find(uncut, text_to_cstring(text_from_warehouse(slice->sandbox))) == NULL)
			result = lappend(result, lfirst(cell));
	}
	list_sort(result, compare_slices);
	return result;
}

static void
take_stretch(const UsageQuery *query, Usage *usage, const Row *stretch)
{
	List *slices = slices_in(query, stretch, NULL);
	ListCell *cell;

	if (query->find_life != NULL)
		slices = cut_slices(query, usage, stretch, slices);
	foreach(cell, slices)
	{
		const Slice *slice = lfirst(cell);

		usage_take_slice(usage, text_from_warehouse(slice->sandbox), &slice->summary);
	}
}

/* The caller has checked the workspace. */
void
usage_add_up_warehouse(const UsageQuery *query)
{
	static KeptQuery list_stretches = {
		.sql = "SELECT * FROM crabtel_private.warehouse_stretches($1, $2, $3, $4)",
		.is_read_only = true};
	Caller caller = begin_as_owner();
	MemoryContext scratch =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel stretch", ALLOCSET_DEFAULT_SIZES);
	Usage *usage = usage_begin(query);
	uint64 count = query_run(&list_stretches, optional_argument(query->workspace),
							 optional_argument(query->sandbox),
							 time_argument(usage_first_hour(query)), time_argument(query->until));
	SPITupleTable *stretches = query_keep_rows();

	MemoryContextSwitchTo(scratch);
	for (uint64 i = 0; i < count; i++)
	{
		Row stretch = row_from_tuple(stretches->vals[i], stretches->tupdesc);

		take_stretch(query, usage, &stretch);
		MemoryContextReset(scratch);
	}
	usage_end(usage);
	end_as_owner(caller);
}
