/*
 * cursor.c
 *	  How far one file has been read, and how to know that file again.
 */
#include "postgres.h"

#include "base/checksum.h"
#include "base/fault.h"
#include "ingest/follow/cursor.h"
#include "pg/query.h"

/* The head is only the first line: a copy of the file may have no more. */
void
cursor_set_head(Cursor *cursor, const char *text, int length, int header_length)
{
	int least = Max(HEAD_MIN_BYTES, header_length);
	const char *newline = NULL;

	length = Min(length, HEAD_MAX_BYTES);
	if (length > least)
		newline = memchr(text + least, '\n', length - least);

	cursor->head_length = newline ? (int) (newline - text) : length;
	cursor->head_checksum = checksum_of(text, cursor->head_length);
	cursor->prefix_length = length;
	cursor->prefix_checksum = checksum_of(text, length);
}

bool
cursor_head_matches(const Cursor *cursor, const char *text, int length)
{
	if (length >= cursor->prefix_length &&
		checksum_of(text, cursor->prefix_length) != cursor->prefix_checksum)
		return false;
	return cursor->head_length > 0 && length >= cursor->head_length &&
		   checksum_of(text, cursor->head_length) == cursor->head_checksum;
}

/* A source's cursors, oldest first. */
List *
cursors_load(const char *source_id, const JsonField *fields, MemoryContext memory)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.cursors_of($1)"};
	uint64 count = query_run(&query, text_argument(source_id));
	List *cursors = NIL;

	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		TableLayout table = table_layout_from_text(row_text(&row, "table_layout"), fields);
		MemoryContext caller = MemoryContextSwitchTo(memory);
		Cursor *cursor = palloc(sizeof(Cursor));

		*cursor = (Cursor){
			.number = row_int64(&row, "number"),
			.state = (CursorState) row_int64(&row, "state"),
			.path = row_text(&row, "path"),
			.inode = (uint64) row_int64(&row, "inode"),
			.position = {row_int64(&row, "bytes_read"), row_int64(&row, "lines_read"),
						 (Skipping) row_int64(&row, "skipping"), table},
			.head_length = (int) row_int64(&row, "head_length"),
			.head_checksum = (uint32) row_int64(&row, "head_checksum"),
			.prefix_length = (int) row_int64(&row, "prefix_length"),
			.prefix_checksum = (uint32) row_int64(&row, "prefix_checksum"),
			.tail_checksum = (uint32) row_int64(&row, "tail_checksum"),
		};
		cursors = lappend(cursors, cursor);
		MemoryContextSwitchTo(caller);
	}
	return cursors;
}

void
cursor_save(const Cursor *cursor, const char *source_id, const JsonField *fields)
{
	static KeptQuery forget = {.sql = "SELECT crabtel_private.forget_cursor($1, $2)"};
	static KeptQuery save = {.sql =
								 "SELECT crabtel_private.save_cursor("
								 "($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14))"};

	if (cursor->is_forgotten)
		query_run(&forget, text_argument(source_id), int64_argument(cursor->number));
	else
		query_run(&save, text_argument(source_id), int64_argument(cursor->number),
				  int64_argument(cursor->state), text_argument(valid_text(cursor->path)),
				  int64_argument((int64) cursor->inode), int64_argument(cursor->position.offset),
				  int64_argument(cursor->position.lines), int64_argument(cursor->position.skipping),
				  int64_argument(cursor->head_length), int64_argument(cursor->prefix_length),
				  int64_argument(cursor->head_checksum), int64_argument(cursor->prefix_checksum),
				  int64_argument(cursor->tail_checksum),
				  text_argument(table_layout_to_text(&cursor->position.table, fields)));
}
