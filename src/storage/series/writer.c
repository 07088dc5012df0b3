/*
 * writer.c
 *	  Stores one source's samples as scrapes.
 *
 * A scrape is one row however many series it has, and nothing is remembered from
 * one to the next.  The caller has checked the workspace.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "base/checksum.h"
#include "pg/query.h"
#include "storage/codec/points.h"
#include "storage/common/retention.h"
#include "storage/common/store.h"
#include "storage/series/writer.h"

#define FIRST_CAPACITY 2048
#define MAX_SCRAPE_SAMPLES (64 * FIRST_CAPACITY)

const Store metric_samples = {.name = "metric_samples", .default_retention = "30 days"};

/* The sample's spans must last until the next flush. */
void
scrape_writer_add(ScrapeWriter *writer, Scraped sample)
{
	if (writer->count == MAX_SCRAPE_SAMPLES)
		scrape_writer_flush(writer);
	if (writer->count == writer->capacity)
	{
		writer->capacity = Max(2 * writer->capacity, FIRST_CAPACITY);
		writer->samples = writer->samples
							  ? repalloc(writer->samples, writer->capacity * sizeof(Scraped))
							  : palloc(writer->capacity * sizeof(Scraped));
	}
	writer->samples[writer->count++] = sample;
}

static Argument
name_checksums(const Scraped *samples, int count)
{
	ArrayBuildState *checksums = initArrayResult(INT4OID, CurrentMemoryContext, false);

	for (int i = 0; i < count; i++)
	{
		Span name = samples[i].name;

		if (i == 0 || span_compare(name, samples[i - 1].name) != 0)
			array_append_value(checksums, UInt32GetDatum(checksum_of(name.data, name.length)));
	}
	return array_argument(checksums);
}

/* The samples lie in one hour. */
static void
store_scrape(const ScrapeWriter *writer, const Scraped *samples, int count)
{
	static KeptQuery add_scrape = {
		.sql = "SELECT crabtel_private.add_scrape($1, $2, $3, $4, $5, $6, $7) AS has_layout"};
	static KeptQuery add_layout = {.sql =
									   "SELECT crabtel_private.add_layout($1, $2, $3, $4, $5, $6)"};
	Argument workspace = text_argument(writer->workspace);
	Argument source = text_argument(writer->source);
	TimestampTz first = DT_NOEND;
	TimestampTz last = DT_NOBEGIN;
	StringInfoData layout;
	Argument digest;
	Row result;

	for (int i = 0; i < count; i++)
	{
		first = Min(first, samples[i].sample.ts);
		last = Max(last, samples[i].sample.ts);
	}
	initStringInfo(&layout);
	layout_write(&layout, samples, count);
	digest =
		int64_argument((int64) hash_bytes_extended((unsigned char *) layout.data, layout.len, 0));

	query_run(&add_scrape, workspace, source, time_argument(hour_of(first)), digest,
			  time_argument(first), time_argument(last),
			  bytea_argument(scrape_pack(samples, count)));
	result = query_row(0);
	if (!row_bool(&result, "has_layout"))
		query_run(&add_layout, workspace, source, time_argument(hour_of(first)), digest,
				  name_checksums(samples, count), bytea_argument(layout_pack(&layout)));
}

/* Within an hour samples stay in the order of their text, since of two repeats the first counts. */
static int
compare_hours(const void *left, const void *right, void *unused)
{
	const Scraped *a = left;
	const Scraped *b = right;

	if (a->sample.ts != b->sample.ts && hour_of(a->sample.ts) != hour_of(b->sample.ts))
		return a->sample.ts < b->sample.ts ? -1 : 1;
	return (a->place > b->place) - (a->place < b->place);
}

void
scrape_writer_flush(ScrapeWriter *writer)
{
	MemoryContext scratch =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel scrape", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	TimestampTz cutoff =
		retention_cutoff(retention_read(metric_samples.name), cstring_to_text(writer->workspace));
	Scraped *samples = writer->samples;

	for (int i = 0; i < writer->count; i++)
	{
		samples[i].place = i;
		writer->past_retention += samples[i].sample.ts < cutoff;
	}
	qsort_interruptible(samples, writer->count, sizeof(Scraped), compare_hours, NULL);

	for (int start = 0, end = 0; start < writer->count; start = end)
	{
		TimestampTz next_hour = hour_of(samples[start].sample.ts) + USECS_PER_HOUR;

		while (end < writer->count && samples[end].sample.ts < next_hour)
			end++;
		store_scrape(writer, samples + start, end - start);
		MemoryContextReset(scratch);
	}
	writer->count = 0;
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
}
