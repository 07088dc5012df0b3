/*
 * container_log.c
 *	  Takes lines out of the wrapping that CRI runtimes and Docker give them.
 *
 *		2026-05-07T07:42:18.123456789Z stderr F the line
 *		{"log":"the line\n","stream":"stderr","time":"..."}
 *
 * A fragment is marked P, or lacks its newline.  We do not pass the first fragment
 * of a line until the last is in sight, so no position falls between them.
 */
#include "postgres.h"

#include <ctype.h>

#include "formats/json/json_reader.h"
#include "formats/records/container_log.h"

#define MAX_TIME_LENGTH 40

typedef struct Fragment
{
	const char *data;
	size_t length;
	int stream;
	bool is_last;
} Fragment;

static bool
unwrap_cri(const Record *record, Fragment *fragment)
{
	const char *end = record->data + record->length;
	const char *c = memchr(record->data, ' ', Min(record->length, MAX_TIME_LENGTH));
	const ptrdiff_t header = strlen(" stderr F");

	if (!isdigit((unsigned char) record->data[0]) || c == NULL || end - c < header ||
		(memcmp(c, " stdout ", header - 1) != 0 && memcmp(c, " stderr ", header - 1) != 0) ||
		(c[header - 1] != 'F' && c[header - 1] != 'P'))
		return false;

	fragment->stream = memcmp(c, " stderr", header - 2) == 0;
	fragment->is_last = c[header - 1] == 'F';
	fragment->data = Min(c + header + 1, end);
	fragment->length = end - fragment->data;
	return true;
}

static bool
unwrap_docker(const Record *record, Fragment *fragment)
{
	JsonReader json;
	Span text = {0};

	/* This runs for every record, so only those that can be Docker's are parsed twice. */
	if (memmem(record->data, record->length, "\"log\"", 5) == NULL)
		return false;

	fragment->stream = 0;
	json_begin(&json, record->data, record->length);
	for (bool more = json_enter_object(&json); more && json_next_key(&json);)
	{
		if (json_key_is(&json, "log"))
			json_read_bytes(&json, &text);
		else if (json_key_is(&json, "stream") && json_at(&json, JSON_TOKEN_STRING))
		{
			Span name;

			fragment->stream = json_read_bytes(&json, &name) && span_is(name, "stderr");
		}
		else if (json_key_is(&json, "op"))
			return false;
		else
			json_skip(&json);
	}

	fragment->data = text.data;
	fragment->length = text.length;
	fragment->is_last = text.length == 0 || text.data[text.length - 1] == '\n';
	return json_end(&json) && text.data != NULL;
}

static bool
unwrap(const Record *record, Fragment *fragment)
{
	return (record->type == RECORD_TEXT && unwrap_cri(record, fragment)) ||
		   (record->type == RECORD_OBJECT && unwrap_docker(record, fragment));
}

/* Are all lines complete again within the text, or is there no point in waiting? */
static bool
can_pass_fragment(Framer ahead, int stream)
{
	int64 start = ahead.position.offset;
	bool unfinished[2] = {stream == 0, stream == 1};
	Record record;
	Fragment fragment;

	while ((unfinished[0] || unfinished[1]) &&
		   ahead.position.offset - start <= (int64) ahead.max_record_bytes)
	{
		if (!framer_next(&ahead, &record))
			return ahead.is_final;
		if (unwrap(&record, &fragment))
			unfinished[fragment.stream] = !fragment.is_last;
	}
	return true;
}

static void
add_fragment(PartialLine *line, const Fragment *fragment, int64 number, size_t max_bytes)
{
	if (line->first_line == 0)
	{
		line->first_line = number;
		initStringInfo(&line->text);
	}
	if ((size_t) line->text.len <= max_bytes)
		appendBinaryStringInfo(&line->text, fragment->data, (int) fragment->length);
}

static bool
next_unwrapped(ContainerLog *log, Record *record)
{
	if (log->unwrapped.next == log->unwrapped.end || !framer_next(&log->unwrapped, record))
		return false;
	record->line = log->unwrapped_line;
	record->from_container_log = true;
	return true;
}

/* Frame the line as if it stood alone.  Returns false if it is blank. */
static bool
take_line(ContainerLog *log, PartialLine *line, size_t max_bytes, Record *record)
{
	log->unwrapped = (Framer){.next = line->text.data,
							  .end = line->text.data + line->text.len,
							  .is_final = true,
							  .max_record_bytes = max_bytes};
	log->unwrapped_line = line->first_line;
	line->first_line = 0;
	return next_unwrapped(log, record);
}

/* As framer_next(), but with wrapped lines unwrapped.  Other records pass through. */
bool
container_log_next(ContainerLog *log, Framer *framer, Record *record)
{
	Framer bookmark = *framer;
	Fragment fragment;

	if (next_unwrapped(log, record))
		return true;

	for (; framer_next(framer, record); bookmark = *framer)
	{
		bool is_first_fragment = log->streams[0].first_line == 0 && log->streams[1].first_line == 0;

		if (!unwrap(record, &fragment))
			return true;
		if (!fragment.is_last && is_first_fragment && !can_pass_fragment(*framer, fragment.stream))
		{
			*framer = bookmark;
			return false;
		}

		add_fragment(&log->streams[fragment.stream], &fragment, record->line,
					 framer->max_record_bytes);
		if (fragment.is_last &&
			take_line(log, &log->streams[fragment.stream], framer->max_record_bytes, record))
			return true;
	}

	/* Lines that were not worth waiting for. */
	for (size_t i = 0; i < lengthof(log->streams); i++)
	{
		if (log->streams[i].first_line != 0 &&
			take_line(log, &log->streams[i], framer->max_record_bytes, record))
			return true;
	}
	return false;
}
