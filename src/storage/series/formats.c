/*
 * formats.c
 *	  How scraped samples are stored: layouts, scrapes and blocks.
 *
 * A target sends the same series each time.  So they are stored once an hour, as a
 * layout, and a scrape is only times and values.  rollup() turns those into a block
 * for each metric.  docs/storage.md has the formats; a change needs a new version,
 * and no damage may make a reader crash.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "formats/prometheus/metric_text.h"
#include "storage/codec/compress.h"
#include "storage/codec/integers.h"
#include "storage/codec/points.h"
#include "storage/codec/reals.h"
#include "storage/series/formats.h"

#define SERIES_VERSION 1

static bytea *
compressed(const StringInfoData *body)
{
	StringInfoData packed;

	envelope_begin(&packed, SERIES_VERSION);
	put_body(&packed, body);
	return envelope_end(&packed);
}

/* The series stay as the target wrote them, which costs a scrape nothing. */
void
layout_write(StringInfo text, const Scraped *samples, int count)
{
	put_varint(text, count);
	for (int i = 0; i < count; i++)
		put_span(text, samples[i].series);
}

bytea *
layout_pack(const StringInfoData *text)
{
	return compressed(text);
}

static void
begin_key(StringInfo key, Span name)
{
	resetStringInfo(key);
	appendBinaryStringInfo(key, name.data, (int) name.length);
	appendStringInfoChar(key, '\0');
}

static Series *
get_layout_entry(ByteReader *in, SeriesSet *set, StringInfo key)
{
	Span text = get_span(in);
	Span name;

	bytes_require(in, metric_series_read(text, &name, NULL));
	if (in->problem != NULL || !series_set_wants(set, name))
		return NULL;

	begin_key(key, name);
	bytes_require(in, metric_series_read(text, &name, key));
	return series_set_enter(set, (Span){key->data, key->len});
}

const char *
layout_unpack(const bytea *packed, SeriesSet *set, Layout *layout)
{
	ByteReader in = envelope_open(packed, SERIES_VERSION);
	uint8 *body = open_body(&in);
	uint64 count = get_varint(&in);
	StringInfoData key;

	bytes_require(&in, count > 0 && count <= MAX_POINTS_PER_HOUR);
	if (in.problem != NULL)
		return in.problem;

	initStringInfo(&key);
	*layout = (Layout){(int) count, palloc(count * sizeof(Series *))};
	for (int i = 0; i < layout->count && in.problem == NULL; i++)
		layout->series[i] = get_layout_entry(&in, set, &key);

	pfree(key.data);
	if (body != NULL)
		pfree(body);
	return bytes_end(&in);
}

bytea *
scrape_pack(const Scraped *samples, int count)
{
	uint64 *times = palloc(count * sizeof(uint64));
	StringInfoData packed;

	for (int i = 0; i < count; i++)
		times[i] = samples[i].sample.ts;

	envelope_begin(&packed, SERIES_VERSION);
	put_varint(&packed, count);
	put_integers(&packed, times, count);
	for (int i = 0; i < count; i++)
		put_real(&packed, samples[i].sample.value);
	pfree(times);
	return envelope_end(&packed);
}

const char *
scrape_unpack(const bytea *packed, const Layout *layout, SeriesSet *set)
{
	ByteReader in = envelope_open(packed, SERIES_VERSION);
	uint64 *times = palloc(layout->count * sizeof(uint64));

	bytes_require(&in, get_varint(&in) == (uint64) layout->count);
	get_integers(&in, times, layout->count);
	for (int i = 0; i < layout->count && in.problem == NULL; i++)
	{
		TimedValue sample = {(int64) times[i], get_real(&in)};

		if (layout->series[i] != NULL)
			series_add(set, layout->series[i], sample);
	}
	pfree(times);
	return bytes_end(&in);
}

static bool
has_times_of(const Series *series, const Series *other)
{
	if (other == NULL || other->count != series->count)
		return false;
	for (int i = 0; i < series->count; i++)
	{
		if (series->samples[i].ts != other->samples[i].ts)
			return false;
	}
	return true;
}

static void
put_series(StringInfo body, const Series *series, const Series *previous)
{
	size_t name_bytes = strlen(series_name(series)) + 1;
	uint64 *column = palloc(series->count * sizeof(uint64));

	put_span(body, (Span){series->key.data + name_bytes, series->key.length - name_bytes});
	if (has_times_of(series, previous))
		put_varint(body, 0);
	else
	{
		for (int i = 0; i < series->count; i++)
			column[i] = series->samples[i].ts;
		put_varint(body, series->count);
		put_integers(body, column, series->count);
	}

	for (int i = 0; i < series->count; i++)
		column[i] = (Value){.real = series->samples[i].value}.integer;
	put_reals(body, column, series->count);
	pfree(column);
}

/* Takes settled series of one metric, within one hour. */
bytea *
series_block_pack(const List *series)
{
	StringInfoData body;

	initStringInfo(&body);
	for (int i = 0; i < list_length(series); i++)
		put_series(&body, list_nth(series, i), i > 0 ? list_nth(series, i - 1) : NULL);
	return compressed(&body);
}

/* The times last until a series brings its own. */
typedef struct BlockReader
{
	ByteReader in;
	StringInfoData key;
	int count;
	uint64 *times;
	uint64 *values;
} BlockReader;

static void
get_times(BlockReader *block)
{
	uint64 count = get_varint(&block->in);

	bytes_require(&block->in, count <= MAX_POINTS_PER_HOUR && (count > 0 || block->count > 0));
	if (count == 0 || block->in.problem != NULL)
		return;

	block->count = (int) count;
	block->times = repalloc(block->times, 2 * count * sizeof(uint64));
	block->values = block->times + count;
	get_integers(&block->in, block->times, block->count);
}

static void
get_series(BlockReader *block, const char *name, SeriesSet *set)
{
	Span labels = get_span(&block->in);
	Series *series;

	bytes_require(&block->in, labels.length == 0 || labels.data[labels.length - 1] == '\0');
	get_times(block);
	if (block->in.problem != NULL)
		return;

	begin_key(&block->key, (Span){name, strlen(name)});
	appendBinaryStringInfo(&block->key, labels.data, (int) labels.length);
	series = series_set_enter(set, (Span){block->key.data, block->key.len});
	get_reals(&block->in, block->values, block->count);
	for (int i = 0; i < block->count && block->in.problem == NULL; i++)
		series_add(set, series,
				   (TimedValue){(int64) block->times[i],
								(Value){.integer = (int64) block->values[i]}.real});
}

const char *
series_block_unpack(const bytea *packed, const char *name, SeriesSet *set)
{
	BlockReader block = {.in = envelope_open(packed, SERIES_VERSION), .times = palloc(1)};
	uint8 *body = open_body(&block.in);

	initStringInfo(&block.key);
	while (block.in.next != block.in.end)
	{
		CHECK_FOR_INTERRUPTS();
		get_series(&block, name, set);
	}

	pfree(block.key.data);
	pfree(block.times);
	if (body != NULL)
		pfree(body);
	return bytes_end(&block.in);
}
