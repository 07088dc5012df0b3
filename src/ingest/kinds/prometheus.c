/*
 * prometheus.c
 *	  Kind prometheus: a target's metrics, into metric_samples.
 *
 * Unlike Prometheus, this keeps the rest of a scrape that has a bad line or too many series.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "miscadmin.h"

#include "formats/prometheus/metric_text.h"
#include "formats/text/utf8.h"
#include "ingest/intake.h"
#include "storage/series/writer.h"

/* Input by hand has no source to set a limit. */
#define SERIES_LIMIT_BY_HAND 100000

typedef struct Scrape
{
	Intake *intake;
	ScrapeWriter writer;
	TimestampTz ts;
	MetricFormat format;
	bool has_samples; /* good or bad */

	int64 series_limit;
	HTAB *seen; /* hashes of series; NULL if there are too few lines to pass the limit */
	bool is_past_limit;
} Scrape;

static bool
has_more_lines_than(Span text, char line_end, int64 limit)
{
	const char *end = text.data + text.length;

	for (const char *c = text.data; (c = memchr(c, line_end, end - c)) != NULL; c++)
	{
		if (--limit == 0)
			return true;
	}
	return false;
}

static bool
is_within_limit(Scrape *scrape, Span series)
{
	uint64 hash = hash_bytes_extended((const unsigned char *) series.data, (int) series.length, 0);
	bool has_room = hash_get_num_entries(scrape->seen) < scrape->series_limit;

	return hash_search(scrape->seen, &hash, has_room ? HASH_ENTER : HASH_FIND, NULL) != NULL;
}

static void
take_line(Scrape *scrape, Span text, int64 number)
{
	Intake *intake = scrape->intake;
	MetricLine line;
	const char *problem = metric_line_read(text, scrape->format, &line);

	if (problem == NULL && line.series.length == 0)
		return;
	scrape->has_samples = true;

	/* The source's "up" is ours to say. */
	if (problem == NULL && intake->poll && span_is(line.series, "up"))
		return;

	/* Labels are stored in UTF-8, and must not fail the queries that convert them. */
	if (problem == NULL && !line.is_ascii && text_from_utf8(line.series) == NULL)
		problem = "a character is not in the database's encoding";

	if (problem != NULL)
		intake_reject(intake, number, problem);
	else if (scrape->seen == NULL || is_within_limit(scrape, line.series))
	{
		scrape_writer_add(&scrape->writer,
						  (Scraped){.series = line.series,
									.name = line.name,
									.sample = {line.has_time ? line.ts : scrape->ts, line.value}});
		intake->accepted++;
	}
	else if (scrape->is_past_limit)
		intake->rejected++;
	else
	{
		scrape->is_past_limit = true;
		intake_reject(intake, number,
					  psprintf("series_limit of %lld is reached; further series are left out",
							   (long long) scrape->series_limit));
	}
}

static void
take_lines(Scrape *scrape, Span document)
{
	const char *end = document.data + document.length;
	int64 number = 1;

	/* Lines that end in CR alone would all pass for the rest of the first comment. */
	char line_end = memchr(document.data, '\n', document.length) ? '\n' : '\r';

	if (has_more_lines_than(document, line_end, scrape->series_limit))
		scrape->seen = number_table_create("crabtel series", sizeof(uint64), CurrentMemoryContext);

	for (const char *line = document.data; line < end; number++)
	{
		const char *newline = memchr(line, line_end, end - line);
		size_t length = (newline ? newline : end) - line;

		CHECK_FOR_INTERRUPTS();
		take_line(scrape, (Span){line, length}, number);
		line += length + 1;
	}
}

static void
add_own_series(Scrape *scrape, const char *name, double value)
{
	Span series = {name, strlen(name)};

	scrape_writer_add(&scrape->writer,
					  (Scraped){.series = series, .name = series, .sample = {scrape->ts, value}});
}

static void
take_document(Intake *intake, Span document)
{
	const Poll *poll = intake->poll;
	Scrape scrape = {
		.intake = intake,
		.writer = {.workspace = intake->workspace, .source = intake->source},
		.ts = poll ? intake->began_at / 1000 * 1000 : intake->began_at,
		.format = metric_format_of(poll ? poll->content_type : "", document),
		.series_limit = poll ? poll->series_limit : SERIES_LIMIT_BY_HAND,
	};

	if (scrape.format == METRICS_OPEN && document.length > 0 && !ends_as_open_metrics(document))
		intake_reject(intake, 1, "the OpenMetrics text is cut off: it does not end in # EOF");
	else
		take_lines(&scrape, document);

	if (poll != NULL)
	{
		add_own_series(&scrape, "up", !poll->has_failed && !intake_has_only_rejected(intake));
		add_own_series(&scrape, "scrape_duration_seconds", (double) poll->took_ms / 1000);

		/* The target is up, as in Prometheus, but its source must not look healthy. */
		if (!poll->has_failed && !scrape.has_samples && intake->rejected == 0)
			intake_reject(intake, 1, "the answer had no samples");
	}
	scrape_writer_flush(&scrape.writer);
	intake->past_retention += scrape.writer.past_retention;
}

const Kind prometheus_kind = {
	.name = "prometheus",
	.max_record_bytes = MAX_DOCUMENT_BYTES,
	.take_document = take_document,
	.usual_path = "/metrics",
	.accept =
		"text/plain;version=0.0.4, application/openmetrics-text;version=1.0.0;q=0.5, */*;q=0.1",
};
