/*
 * cursor.h
 *	  How far one file has been read, and how to know that file again.
 *
 * Names and inodes change, with rotation or a move to another machine, so a
 * file is known by checksums: of its first line, of its first kilobyte, and of
 * what was read last.  All files of a table begin alike, so there the first line
 * reaches to the end of the first row, and a file without a row counts as empty.
 */
#ifndef CRABTEL_CURSOR_H
#define CRABTEL_CURSOR_H

#include "nodes/pg_list.h"

#include "base/event_loop.h"
#include "formats/json/json_schema.h"
#include "formats/records/framer.h"

/* Stored positions depend on these. */
#define HEAD_MIN_BYTES 32
#define HEAD_MAX_BYTES 1024
#define TAIL_BYTES 1024

/* These numbers are stored. */
typedef enum CursorState
{
	CURSOR_FOLLOWING = 0,
	CURSOR_RETIRED = 1, /* at the end of a rotated or deleted file, which may go unmourned */
	CURSOR_LOST = 2,	/* its gap is reported, but the file may turn up again */
	CURSOR_DONE = 3,	/* kept so that copies of its file are not taken for new */
} CursorState;

typedef struct Cursor
{
	/* Stored */
	int64 number;
	CursorState state;
	char *path;
	uint64 inode;
	Position position; /* in the unpacked text */
	int head_length;   /* 0 until something is read */
	uint32 head_checksum;
	int prefix_length; /* goes on past the first line, to tell apart files that share it */
	uint32 prefix_checksum;
	uint32 tail_checksum;

	struct LogFile *file;
	Millis missing_since; /* 0 while it has a file, or when done, a copy */
	bool was_missed;	  /* an earlier listing lacked its file too */
	bool is_unsaved;
	bool is_forgotten;
} Cursor;

extern void cursor_set_head(Cursor *cursor, const char *text, int length, int header_length);
extern bool cursor_head_matches(const Cursor *cursor, const char *text, int length);

/* These need a transaction. */
extern List *cursors_load(const char *source_id, const JsonField *fields, MemoryContext memory);
extern void cursor_save(const Cursor *cursor, const char *source_id, const JsonField *fields);

static inline void
cursor_set_state(Cursor *cursor, CursorState state)
{
	cursor->is_unsaved |= cursor->state != state;
	cursor->state = state;
}

#endif
