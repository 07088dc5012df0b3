/*
 * summary.c
 *	  The rollup of a slice of one sandbox's samples.
 *
 * Stored summaries outlive their samples, and must stay readable: docs/storage.md
 * has the format, and a change to it needs a new version.
 */
#include "postgres.h"

#include "formats/text/timestamp.h"
#include "storage/codec/bytes.h"
#include "storage/metrics/summary.h"

#define SUMMARY_VERSION 1

void
gauge_add(Gauge *gauge, const Gauge *more)
{
	gauge->count += more->count;
	gauge->sum += more->sum;
	gauge->peak = Max(gauge->peak, more->peak);
	gauge->integral += more->integral;
}

static inline void
counter_append(Counter *counter, const Counter *later)
{
	if (!counter->is_known)
		*counter = *later;
	else if (later->is_known)
	{
		counter->increase += counter_increase(counter->last, later->first) + later->increase;
		counter->last = later->last;
	}
}

/* A zeroed summary is an empty one. */
void
summary_append(Summary *summary, const Summary *later)
{
	int64 cover = summary->count > 0 ? Min(later->first_ts - summary->last_ts, MAX_COVER) : 0;

	if (summary->count == 0)
		summary->first_ts = later->first_ts;
	summary->last_ts = later->last_ts;
	summary->count += later->count;
	summary->covered += cover + later->covered;

	for (int i = 0; i < GAUGE_COUNT; i++)
	{
		summary->gauges[i].integral += summary->last[i] * (double) cover;
		gauge_add(&summary->gauges[i], &later->gauges[i]);
		summary->has_last[i] = later->has_last[i];
		summary->last[i] = later->last[i];
	}
	for (int i = 0; i < COUNTER_COUNT; i++)
		counter_append(&summary->counters[i], &later->counters[i]);
}

/* The points must be settled. */
void
summarize(const Point *points, int count, Summary *summary)
{
	Summary one = {.count = 1};

	*summary = (Summary){0};
	for (const Point *point = points; point < points + count; point++)
	{
		one.first_ts = one.last_ts = point->ts;
		for (int i = 0; i < GAUGE_COUNT; i++)
		{
			one.has_last[i] = point_has(point, i);
			one.last[i] =
				i == GAUGE_CPU ? point->values[i].real : (double) point->values[i].integer;
			one.gauges[i] = (Gauge){one.has_last[i], one.last[i], one.last[i], 0};
		}
		if (summary_is_past_limit(&one))
			summary_forget_cpu(&one);
		for (int i = 0; i < COUNTER_COUNT; i++)
		{
			Reading reading = {point->ts, point->values[GAUGE_COUNT + i].integer};

			one.counters[i] = (Counter){point_has(point, GAUGE_COUNT + i), reading, reading, 0};
		}
		summary_append(summary, &one);
	}
}

bytea *
summary_pack(const Summary *summary)
{
	StringInfoData out;

	envelope_begin(&out, SUMMARY_VERSION);
	put_varint(&out, summary->count);
	put_varint(&out, zigzag(summary->first_ts));
	put_varint(&out, summary->last_ts - summary->first_ts);
	put_varint(&out, summary->last_ts - summary->first_ts - summary->covered);

	for (int i = 0; i < GAUGE_COUNT; i++)
	{
		put_varint(&out, summary->count - summary->gauges[i].count);
		put_varint(&out, summary->has_last[i]);
		put_real(&out, summary->gauges[i].sum);
		put_real(&out, summary->gauges[i].peak);
		put_real(&out, summary->gauges[i].integral);
		put_real(&out, summary->last[i]);
	}
	for (const Counter *counter = summary->counters; counter < summary->counters + COUNTER_COUNT;
		 counter++)
	{
		put_varint(&out, counter->is_known);
		if (!counter->is_known)
			continue;
		put_varint(&out, counter->first.ts - summary->first_ts);
		put_varint(&out, summary->last_ts - counter->last.ts);
		put_varint(&out, counter->first.value);
		put_varint(&out, zigzag(counter->last.value - counter->first.value));
		put_real(&out, counter->increase == counter_increase(counter->first, counter->last)
						   ? 0
						   : counter->increase);
	}
	return envelope_end(&out);
}

/* A number that damage cannot make large enough to overflow anything. */
static inline int64
get_up_to(ByteReader *in, int64 max)
{
	uint64 value = get_varint(in);

	bytes_require(in, value <= (uint64) max);
	return in->problem == NULL ? (int64) value : 0;
}

static void
get_counter(ByteReader *in, const Summary *summary, Counter *counter)
{
	*counter = (Counter){.is_known = get_up_to(in, 1)};
	if (!counter->is_known)
		return;

	counter->first.ts = summary->first_ts + get_up_to(in, summary->last_ts - summary->first_ts);
	counter->last.ts = summary->last_ts - get_up_to(in, summary->last_ts - counter->first.ts);
	counter->first.value = get_up_to(in, PG_INT64_MAX);
	counter->last.value = (int64) (counter->first.value + unzigzag(get_varint(in)));
	counter->increase = get_real(in);
	bytes_require(in, counter->last.value >= 0);
	if (counter->increase == 0)
		counter->increase = counter_increase(counter->first, counter->last);
}

/* Returns NULL, or what is wrong with it.  The counters are half the work, and usage needs none. */
const char *
summary_unpack(const bytea *packed, bool wants_counters, Summary *summary)
{
	ByteReader in = envelope_open(packed, SUMMARY_VERSION);
	int64 span;

	summary->count = get_up_to(&in, USECS_PER_HOUR);
	summary->first_ts = (int64) unzigzag(get_varint(&in));
	bytes_require(&in, summary->count > 0 && timestamp_is_writable(summary->first_ts));
	span = get_up_to(&in, USECS_PER_HOUR);
	summary->last_ts = summary->first_ts + span;
	summary->covered = span - get_up_to(&in, span);

	for (int i = 0; i < GAUGE_COUNT; i++)
	{
		summary->gauges[i].count = summary->count - get_up_to(&in, summary->count);
		summary->has_last[i] = get_up_to(&in, 1);
		summary->gauges[i].sum = get_real(&in);
		summary->gauges[i].peak = get_real(&in);
		summary->gauges[i].integral = get_real(&in);
		summary->last[i] = get_real(&in);
	}

	if (!wants_counters)
	{
		memset(summary->counters, 0, sizeof(summary->counters));
		return in.problem;
	}
	for (int i = 0; i < COUNTER_COUNT; i++)
		get_counter(&in, summary, &summary->counters[i]);
	return bytes_end(&in);
}
