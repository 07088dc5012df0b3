/*
 * series.c
 *	  The targets for the Prometheus text format, and for how its samples are stored.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"

#include "decode/metric_text.h"
#include "decode/timestamp.h"
#include "series/formats.h"
#include "targets.h"

static SeriesSet *
new_set(void)
{
	return series_set_create((SeriesFilter){.from = DT_NOBEGIN, .through = DT_NOEND});
}

/* A reader must be able to take apart, and show, every series that a writer accepted. */
void
fuzz_metric_line(const char *data, size_t length)
{
	Span text = {data, length};
	StringInfo labels = makeStringInfo();
	MetricLine line;
	Span name;

	metric_series_read(text, &name, makeStringInfo());
	if (memchr(data, '\n', length) != NULL ||
		metric_line_read(text, ends_as_open_metrics(text), &line) != NULL ||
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

void
fuzz_layout(const char *data, size_t length)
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
void
fuzz_scrape(const char *data, size_t length)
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

/* Whatever a block holds comes back bit for bit when it is packed again. */
void
fuzz_series_block(const char *data, size_t length)
{
	bytea *packed = exact_envelope(data, length);
	SeriesSet *set = new_set();

	if (series_block_unpack(packed, "m", set) == NULL)
		check_block_round_trip(series_set_settle(set));
	free(packed);
}
