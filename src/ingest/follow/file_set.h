/*
 * file_set.h
 *	  Decides which cursor reads which file, as files are rotated.
 */
#ifndef CRABTEL_FILE_SET_H
#define CRABTEL_FILE_SET_H

#include "utils/hsearch.h"

#include "ingest/follow/cursor.h"
#include "ingest/follow/rotation.h"
#include "transport/files/files.h"

typedef struct LogFile
{
	uint64 inode; /* hash key */
	FileEntry entry;
	FileRole role;
	bool is_listed;
	Millis changed_at;
	bool needs_second_look;
	Millis unknown_since; /* with a whole first line that no cursor knows; else 0 */
	Millis empty_since;	  /* of a packed file; else 0 */
	Fault fault;

	bool has_head; /* the start of its unpacked text, unless it has changed since */
	int head_length;
	char head[HEAD_MAX_BYTES];
	int header_length; /* of the table that it begins with, or 0 */
	bool is_plain;

	Cursor *cursor;
	bool is_verified; /* it has had what the cursor read last */
	bool needs_reading;
	bool is_read_to_end;
	int64 not_for_cursor; /* the number of one that it failed */
} LogFile;

typedef struct LogFileSet
{
	MemoryContext memory;
	const char *location;
	HTAB *files;
	List *cursors;	  /* oldest first */
	bool is_new;	  /* no listing was stored yet, so rotated files are history */
	bool is_fleeting; /* files only grow, and are deleted as a matter of course */
} LogFileSet;

/* How a pass over a file ended. */
typedef enum PassResult
{
	PASS_CAUGHT_UP,
	PASS_INTERRUPTED, /* try again after the next listing */
	PASS_OTHER_CONTENT,
	PASS_TOO_SHORT,
	PASS_FINISHED, /* the file cannot grow */
} PassResult;

extern void file_set_init(LogFileSet *set, const char *location, bool is_fleeting,
						  MemoryContext memory);
extern void file_set_update(LogFileSet *set, List *entries);
extern List *file_set_lacking_heads(LogFileSet *set);
extern List *file_set_match(LogFileSet *set);
extern void file_set_end_pass(LogFile *file, PassResult result);
extern void file_set_note_saved(LogFileSet *set);
extern int64 file_set_unread_bytes(const LogFileSet *set);

#endif
