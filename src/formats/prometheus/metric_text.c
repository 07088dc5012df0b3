/*
 * metric_text.c
 *	  Reads the lines of the Prometheus text format, and of OpenMetrics.
 *
 * A histogram or a summary is just its lines, so comments are passed over, and
 * so are exemplars.  Reading a line with a plain name allocates nothing, since it is
 * done for every sample.  No problem quotes the input.
 */
#include "postgres.h"

#include <math.h>

#include "mb/pg_wchar.h"

#include "base/characters.h"
#include "formats/prometheus/metric_text.h"
#include "formats/text/timestamp.h"
#include "formats/text/utf8.h"

#define MAX_LABELS 128
#define MAX_SERIES_BYTES 16384
#define MAX_NUMBER_BYTES 400
#define MAX_EXACT_DIGITS 15

/* As seconds these are the years 2001 to 5138, and as milliseconds 1970 to 1973. */
#define FEWEST_LIKELY_SECONDS 1e9
#define MOST_LIKELY_SECONDS 1e11

typedef struct Label
{
	Span name;
	Span value; /* still escaped */
} Label;

typedef struct Scanner
{
	const char *next;
	const char *end;
	char all_bits; /* of what stood in quotes */
	Span name;	   /* still escaped */
	bool has_quoted_name;
	int label_count;
	Label labels[MAX_LABELS];
} Scanner;

static void
begin_scan(Scanner *scan, Span text)
{
	scan->next = text.data;
	scan->end = text.data + text.length;
	scan->all_bits = 0;
	scan->has_quoted_name = false;
	scan->label_count = 0;
}

static inline bool
is_blank(char c)
{
	return c == ' ' || c == '\t' || c == '\r';
}

/* The next character that is not blank, or a newline at the end. */
static inline char
peek(Scanner *scan)
{
	while (scan->next < scan->end && is_blank(*scan->next))
		scan->next++;
	return scan->next < scan->end ? *scan->next : '\n';
}

static inline bool
take_char(Scanner *scan, char wanted)
{
	if (peek(scan) != wanted)
		return false;
	scan->next++;
	return true;
}

static inline Span
take_name(Scanner *scan)
{
	const char *start = scan->next;
	const char *c = start;

	while (c < scan->end && (((*c | 0x20) >= 'a' && (*c | 0x20) <= 'z') || *c == '_' || *c == ':' ||
							 (*c >= '0' && *c <= '9' && c > start)))
		c++;
	scan->next = c;
	return (Span){start, c - start};
}

static bool
take_quoted(Scanner *scan, Span *content)
{
	const char *c;

	if (!take_char(scan, '"'))
		return false;
	for (c = scan->next; c < scan->end && *c != '"'; c++)
	{
		c += *c == '\\' && c + 1 < scan->end;
		if (*c == '\0')
			return false;
		scan->all_bits |= *c;
	}
	*content = (Span){scan->next, c - scan->next};
	scan->next = c;
	return take_char(scan, '"');
}

/* Labels are kept in order of their names, in which most exporters write them. */
static const char *
add_label(Scanner *scan, Label label)
{
	int place = scan->label_count;
	int order = 1;

	if (scan->label_count++ == MAX_LABELS)
		return "the series has more than " CppAsString2(MAX_LABELS) " labels";
	for (; place > 0 && (order = span_compare(label.name, scan->labels[place - 1].name)) < 0;
		 place--)
		scan->labels[place] = scan->labels[place - 1];
	scan->labels[place] = label;
	return order == 0 ? "a label is given twice" : NULL;
}

/* Since Prometheus 3 a name may be in quotes, and the metric's then stands among the labels. */
static const char *
take_label(Scanner *scan)
{
	bool is_quoted = peek(scan) == '"';
	Label label = {0};

	if (!is_quoted)
		label.name = take_name(scan);
	if ((is_quoted && !take_quoted(scan, &label.name)) || label.name.length == 0)
		return "a label's name or the closing brace is missing";

	if (is_quoted && scan->name.length == 0 && peek(scan) != '=')
	{
		scan->name = label.name;
		scan->has_quoted_name = true;
		return is_one_of(peek(scan), ",}")
				   ? NULL
				   : "a comma or the closing brace is missing after the metric's name";
	}
	if (!take_char(scan, '=') || !take_quoted(scan, &label.value))
		return "a label's value is not in double quotes";
	return add_label(scan, label);
}

static const char *
check_series(const Scanner *scan, Span series)
{
	if (scan->name.length == 0)
		return "the line does not begin with the name of a metric";
	if (scan->name.length > MAX_METRIC_NAME_BYTES || series.length > MAX_SERIES_BYTES)
		return "a name may have 255 bytes, and a series with its labels 16 kB";
	if (IS_HIGHBIT_SET(scan->all_bits) &&
		pg_encoding_verifymbstr(PG_UTF8, series.data, (int) series.length) != (int) series.length)
		return "a name or a label is not valid UTF-8; convert the data from its code page";
	return NULL;
}

static const char *
take_series(Scanner *scan, Span *series)
{
	const char *start = scan->next;
	bool has_labels;

	scan->name = take_name(scan);
	*series = scan->name;
	has_labels = take_char(scan, '{');
	if (!has_labels)
		scan->next = start + series->length;

	while (has_labels && !take_char(scan, '}'))
	{
		const char *problem = take_label(scan);

		if (problem != NULL)
			return scan->name.length > 0 ? problem : check_series(scan, *series);

		/* Prometheus does without the comma between two labels. */
		take_char(scan, ',');
	}
	series->length = scan->next - start;
	return check_series(scan, *series);
}

/* strtod() also takes NaN, Inf and Infinity in any case, as Prometheus does. */
static bool
take_number(Scanner *scan, double *number)
{
	char copy[MAX_NUMBER_BYTES + 1];
	bool is_plain = true;
	uint64 digits = 0;
	int length = 0;
	char *end;

	for (peek(scan); scan->next < scan->end && !is_blank(*scan->next); scan->next++)
	{
		char c = *scan->next;

		if (length == MAX_NUMBER_BYTES || c == 'x' || c == 'X' || c == '(')
			return false;
		copy[length++] = c;
		is_plain &= c >= '0' && c <= '9';
		digits = digits * 10 + (c - '0');
	}
	*number = (double) digits;
	if (is_plain && length <= MAX_EXACT_DIGITS)
		return length > 0;

	copy[length] = '\0';
	errno = 0;
	*number = strtod(copy, &end);
	return end == copy + length && !(errno == ERANGE && isinf(*number));
}

/* Only OpenMetrics has fractions, so one tells it whatever else was said. */
static const char *
take_time(Scanner *scan, MetricFormat format, TimestampTz *ts)
{
	static const char not_a_time[] =
		"the timestamp is not a Unix time between the years 1 and 9999";
	const char *start = scan->next;
	double time;

	if (!take_number(scan, &time))
		return not_a_time;
	if (format == METRICS_OPEN || memchr(start, '.', scan->next - start) != NULL ||
		(format == METRICS_LIKELY_OPEN && time < MOST_LIKELY_SECONDS))
		time *= 1000;
	else if (time >= FEWEST_LIKELY_SECONDS && time < MOST_LIKELY_SECONDS)
		return "the timestamp looks like seconds, which only OpenMetrics has; write milliseconds";
	if (!(fabs(time) < 1e15))
		return not_a_time;

	*ts = UNIX_EPOCH + (int64) rint(time) * 1000;
	return timestamp_is_writable(*ts) ? NULL : not_a_time;
}

/* As Prometheus does, this leaves a backslash that begins no escape. */
static void
append_unescaped(StringInfo out, Span text)
{
	for (const char *c = text.data, *end = c + text.length; c < end; c++)
	{
		bool is_escape = *c == '\\' && c + 1 < end && is_one_of(c[1], "\\\"n");

		c += is_escape;
		appendStringInfoCharMacro(out, is_escape && *c == 'n' ? '\n' : *c);
	}
	appendStringInfoCharMacro(out, '\0');
}

/* The name of a series that has been checked, as SQL knows it. */
static Span
metric_name(const Scanner *scan)
{
	StringInfoData unescaped;
	const char *name;

	if (!scan->has_quoted_name || (!IS_HIGHBIT_SET(scan->all_bits) &&
								   memchr(scan->name.data, '\\', scan->name.length) == NULL))
		return scan->name;

	initStringInfo(&unescaped);
	append_unescaped(&unescaped, scan->name);
	name = text_from_any_bytes((Span){unescaped.data, unescaped.len - 1});
	pfree(unescaped.data);
	return (Span){name, strlen(name)};
}

/* "text" has no newline.  Returns why the line is refused, or NULL. */
const char *
metric_line_read(Span text, MetricFormat format, MetricLine *line)
{
	const char *problem;
	Scanner scan;

	begin_scan(&scan, text);
	line->series.length = 0;
	if (peek(&scan) == '#' || peek(&scan) == '\n')
		return NULL;

	problem = take_series(&scan, &line->series);
	if (problem != NULL)
		return problem;
	line->name = metric_name(&scan);
	line->is_ascii = !IS_HIGHBIT_SET(scan.all_bits);

	if (scan.next < scan.end && !is_blank(*scan.next) && scan.next[-1] != '}')
		return "the metric's name has a character other than a letter, a digit, _ or :";
	if (!take_number(&scan, &line->value))
		return "the value is not a number such as 1234.5, NaN or +Inf";
	line->has_time = peek(&scan) != '#' && peek(&scan) != '\n';
	if (line->has_time && (problem = take_time(&scan, format, &line->ts)) != NULL)
		return problem;
	return peek(&scan) == '#' || peek(&scan) == '\n' ? NULL : "something follows the timestamp";
}

/*
 * Take a series apart.  "labels", unless NULL, gets each name and value with a NUL
 * after it, the same however they were written.  An empty label is no label.
 */
bool
metric_series_read(Span series, Span *name, StringInfo labels)
{
	Scanner scan;

	begin_scan(&scan, series);
	*name = take_name(&scan);
	if (labels == NULL && name->length > 0)
		return true;

	begin_scan(&scan, series);
	if (take_series(&scan, &series) != NULL)
		return false;
	*name = metric_name(&scan);
	for (int i = 0; i < scan.label_count && labels != NULL; i++)
	{
		if (scan.labels[i].value.length == 0)
			continue;
		append_unescaped(labels, scan.labels[i].name);
		append_unescaped(labels, scan.labels[i].value);
	}
	return true;
}

bool
ends_as_open_metrics(Span document)
{
	static const char last_line[] = "# EOF";
	const char *end = document.data + document.length;
	const char *start;

	while (end > document.data && is_one_of(end[-1], " \t\r\n"))
		end--;
	for (start = end; start > document.data && !is_one_of(start[-1], "\r\n");)
		start--;
	while (start < end && is_blank(*start))
		start++;
	return span_is((Span){start, end - start}, last_line);
}

/* A file server says text/plain of either format, so that counts only with a version. */
MetricFormat
metric_format_of(const char *content_type, Span document)
{
	if (strcasestr(content_type, "openmetrics") != NULL)
		return METRICS_OPEN;
	if (strcasestr(content_type, "text/plain") != NULL &&
		strcasestr(content_type, "version=") != NULL)
		return METRICS_TEXT;
	return ends_as_open_metrics(document) ? METRICS_LIKELY_OPEN : METRICS_TEXT;
}
