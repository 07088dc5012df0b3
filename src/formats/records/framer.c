/*
 * framer.c
 *	  Cuts UTF-8 text into JSON objects and other lines.
 *
 * Objects may stand one to a line, be pretty-printed, or be the items of one
 * array.  A broken one costs only its first line.  The cuts do not depend on
 * how the text was split into pieces, and between two records there is no state
 * but the Position, which is what lets a restart continue from there.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "base/characters.h"
#include "formats/json/json_reader.h"
#include "formats/records/framer.h"

typedef enum Scan
{
	SCAN_CLOSED,
	SCAN_BROKEN,
	SCAN_UNFINISHED,
} Scan;

/* Pass over the rest of a rejected record. */
static void
skip_rejected(Framer *framer)
{
	const char *to = framer->next;

	if (framer->position.skipping == SKIPPING_LINE)
		to = memchr(to, '\n', framer->end - to);
	else
	{
		while (to < framer->end && *to == '\0')
			to++;
	}

	framer_advance(framer, to ? to : framer->end, 0);
	if (framer->next < framer->end)
		framer->position.skipping = SKIPPING_NOTHING;
}

/* Does this bracket open an array of records, and not a line such as "[INFO] ..."? */
static bool
opens_array(const char *bracket, const char *end, bool *undecided)
{
	const char *c = bracket + 1;

	while (c < end && c - bracket < 64 && is_one_of(*c, " \t\r"))
		c++;
	*undecided = c == end;
	return c == end || is_one_of(*c, "{]\n");
}

/* Pass over what stands between records.  Returns false if there is no record to look at yet. */
static bool
skip_separators(Framer *framer)
{
	while (framer->next < framer->end && *framer->next != '{')
	{
		const char *c = framer->next;
		size_t left = framer->end - c;
		bool undecided = false;
		size_t length =
			is_one_of(*c, " \t\r\n,]") || (*c == '[' && opens_array(c, framer->end, &undecided));

		if (memcmp(c, BYTE_ORDER_MARK, Min(left, 3)) == 0)
		{
			undecided = left < 3;
			length = undecided ? 0 : 3;
		}

		if (undecided && !framer->is_final)
			return false;
		if (length == 0)
			break;
		framer_advance(framer, c + length, *c == '\n');
	}
	return framer->next < framer->end;
}

/* Returns the closing quote, the newline that cuts the string off, or "end". */
static const char *
skip_string(const char *c, const char *end)
{
	for (c++; c < end && *c != '"' && *c != '\n'; c++)
	{
		if (*c == '\\' && c + 1 < end && c[1] != '\n')
			c++;
	}
	return c;
}

static const char *
last_visible(const char *start, const char *c)
{
	while (c > start && is_one_of(*c, " \t\r\n"))
		c--;
	return c;
}

/*
 * Can the line after this newline belong to the object?  A brace in the first
 * column is the next record, unless the object is printed without indentation.
 */
static bool
line_continues_object(const char *start, const char *newline, bool brace_stands_alone)
{
	if (newline[1] == '{')
		return brace_stands_alone && is_one_of(*last_visible(start, newline), "[,:");
	return is_one_of(newline[1],
					 brace_stands_alone ? " \t\r\n\"[]},-0123456789tfn" : " \t\r\n\"[]},");
}

/* Look for the end of the object at "start", before "limit". */
static Scan
scan_object(const char *start, const char *limit, const char **end, int64 *newlines)
{
	bool brace_stands_alone = false;
	int64 depth = 0;

	for (const char *c = start; c < limit; c++)
	{
		switch (*c)
		{
			case '"':
				c = skip_string(c, limit);
				if (c == limit)
					return SCAN_UNFINISHED;
				if (*c == '\n')
					return SCAN_BROKEN;
				break;
			case '{':
			case '[':
				depth++;
				break;
			case '}':
			case ']':
				*end = c + 1;
				if (--depth == 0)
					return SCAN_CLOSED;
				break;
			case '\n':
				/* Or each line that opens one more would be scanned to the limit in its turn. */
				if (depth > JSON_MAX_DEPTH)
					return SCAN_BROKEN;
				if ((*newlines)++ == 0)
					brace_stands_alone = last_visible(start, c) == start;
				if (c + 1 < limit && !line_continues_object(start, c, brace_stands_alone))
					return SCAN_BROKEN;
				break;
			default:
				break;
		}
	}
	return SCAN_UNFINISHED;
}

static bool
take_line(Framer *framer, const char *limit, RecordType type, Record *record)
{
	const char *end = memchr(framer->next, '\n', limit - framer->next);

	if (end == NULL && limit < framer->end)
	{
		type = RECORD_TOO_LONG;
		framer->position.skipping = SKIPPING_LINE;
	}
	else if (end == NULL && !framer->is_final)
		return false;

	end = end ? end : limit;
	record->type = type;
	record->length = end - framer->next - (end[-1] == '\r');
	framer_advance(framer, end, 0);
	return true;
}

/* Returns false when the text holds no further whole record. */
bool
framer_next(Framer *framer, Record *record)
{
	const char *limit;
	const char *end;
	int64 newlines = 0;
	Scan scan;

	CHECK_FOR_INTERRUPTS();
	if (framer->position.skipping != SKIPPING_NOTHING)
		skip_rejected(framer);
	if (!skip_separators(framer))
		return false;

	*record = (Record){.data = framer->next, .line = framer->position.lines + 1};
	limit = framer->next + Min((size_t) (framer->end - framer->next), framer->max_record_bytes + 1);

	/* A file that was truncated under its writer has these, with no newline after them. */
	if (*framer->next == '\0')
	{
		record->type = RECORD_NULS;
		framer->position.skipping = SKIPPING_NULS;
		skip_rejected(framer);
		return true;
	}
	if (*framer->next != '{')
		return take_line(framer, limit, RECORD_TEXT, record);

	scan = scan_object(framer->next, limit, &end, &newlines);
	if (scan == SCAN_CLOSED)
	{
		record->length = end - framer->next;
		record->type = record->length > framer->max_record_bytes ? RECORD_TOO_LONG : RECORD_OBJECT;
		framer_advance(framer, end, newlines);
		return true;
	}
	if (scan == SCAN_UNFINISHED && limit == framer->end && !framer->is_final)
		return false;
	return take_line(
		framer, limit,
		scan == SCAN_UNFINISHED && limit < framer->end ? RECORD_TOO_LONG : RECORD_CUT_OFF, record);
}
