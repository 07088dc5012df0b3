/*
 * series.c
 *	  The targets for the Prometheus text format, and for how its samples are stored.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/memutils.h"

#include "formats/prometheus/metric_text.h"
#include "formats/text/timestamp.h"
#include "storage/codec/bytes.h"
#include "storage/series/formats.h"
#include "targets.h"

/* More would run into the fuzzer's own bounds on time and memory. */
#define MAX_REPACKED_BYTES ((Size) 128 * 1024 * 1024)

static SeriesSet *
new_set(void)
{
	return series_set_create((SeriesFilter){.from = DT_NOBEGIN, .through = DT_NOEND});
}

/* A reader must be able to take apart, and show, every series that a writer accepted. */
FUZZ_TARGET(metric_line)
{
	Span text = {data, length};
	StringInfo labels = makeStringInfo();
	MetricLine line;
	Span name;

	metric_series_read(text, &name, makeStringInfo());
	if (memchr(data, '\n', length) != NULL ||
		metric_line_read(text, metric_format_of("", text), &line) != NULL ||
		line.series.length == 0)
		return;

	REQUIRE(!line.has_time || timestamp_is_writable(line.ts));
	REQUIRE(metric_series_read(line.series, &name, NULL) && span_compare(name, line.name) == 0);
	REQUIRE(metric_series_read(line.series, &name, labels) && span_compare(name, line.name) == 0);
	REQUIRE(pg_verifymbstr(name.data, (int) name.length, true));
	for (const char *next = labels->data; next < labels->data + labels->len;
		 next += strlen(next) + 1)
		REQUIRE(*next != '\0' && pg_verifymbstr(next, (int) strlen(next), true));
}

static void
check_layout(const char *data, size_t length)
{
	bytea *packed = exact_envelope(data, length);
	Layout layout;

	if (layout_unpack(packed, new_set(), &layout) == NULL)
	{
		for (int i = 0; i < layout.count; i++)
			series_labels(layout.series[i]);
	}
	free(packed);
}

/* Its layout is one series, as often as the byte after the version says. */
static void
check_scrape(const char *data, size_t length)
{
	bytea *packed = exact_envelope(data, length);
	SeriesSet *set = new_set();
	Series *places[PG_UINT8_MAX];
	Layout layout = {length > 1 ? Max((uint8) data[1], 1) : 1, places};

	for (int i = 0; i < layout.count; i++)
		places[i] = series_set_enter(set, (Span){"m", sizeof("m")});
	if (scrape_unpack(packed, &layout, set) == NULL)
		REQUIRE(places[0]->count == layout.count && list_length(series_set_settle(set)) == 1);
	free(packed);
}

static void
check_block_round_trip(const List *series)
{
	SeriesSet *set = new_set();
	List *back;

	REQUIRE(series_block_unpack(series_block_pack(series), "m", set) == NULL);
	back = series_set_settle(set);
	REQUIRE(list_length(back) == list_length(series));
	for (int i = 0; i < list_length(series); i++)
	{
		const Series *a = list_nth(series, i);
		const Series *b = list_nth(back, i);

		REQUIRE(span_compare(a->key, b->key) == 0 && a->count == b->count);
		REQUIRE(memcmp((const char *) a->samples, (const char *) b->samples,
					   a->count * sizeof(TimedValue)) == 0);
	}
}

/* A few bytes may stand for more samples than a set takes, which is a stated limit. */
static bool
unpacks(const bytea *packed, SeriesSet *set)
{
	MemoryContext memory = CurrentMemoryContext;
	volatile bool is_whole = false;

	PG_TRY();
	{
		is_whole = series_block_unpack(packed, "m", set) == NULL;
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		REQUIRE(geterrcode() == ERRCODE_PROGRAM_LIMIT_EXCEEDED);
		FlushErrorState();
	}
	PG_END_TRY();
	return is_whole;
}

/* Whatever a block holds comes back bit for bit when it is packed again. */
static void
check_series_block(const char *data, size_t length)
{
	bytea *packed = exact_envelope(data, length);
	SeriesSet *set = new_set();

	if (unpacks(packed, set) && MemoryContextMemAllocated(set->memory, false) < MAX_REPACKED_BYTES)
		check_block_round_trip(series_set_settle(set));
	free(packed);
}

/* The input is samples of one series.  What is packed of them is then damaged. */
static void
check_damage(const char *data, size_t length)
{
	ByteReader in = {.next = (const uint8 *) data, .end = (const uint8 *) data + length};
	uint64 damage = get_varint(&in);
	SeriesSet *set = new_set();
	Series *series = series_set_enter(set, (Span){"m\0k\0v", sizeof("m\0k\0v")});
	Scraped scraped[PG_INT8_MAX];
	TimedValue sample = {0};
	int count = 0;
	Span damaged;

	do
	{
		sample.ts += 1 + (int64) (get_varint(&in) % USECS_PER_SEC);
		sample.value = (double) get_varint(&in) / (double) (1 + damage % 10);
		series_add(set, series, sample);
		scraped[count++] = (Scraped){.sample = sample};
	} while (in.problem == NULL && count < PG_INT8_MAX);

	damaged = damage_envelope(series_block_pack(series_set_settle(set)), damage);
	check_series_block(damaged.data, damaged.length);
	damaged = damage_envelope(scrape_pack(scraped, count), damage);
	check_scrape(damaged.data, damaged.length);
}

FUZZ_TARGET(series)
{
	check_layout(data, length);
	check_scrape(data, length);
	check_series_block(data, length);
	check_damage(data, length);
}
