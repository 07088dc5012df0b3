/*
 * pass.h
 *	  One pass over a file, from its cursor to its end.
 */
#ifndef CRABTEL_PASS_H
#define CRABTEL_PASS_H

#include "formats/text/unpack.h"
#include "ingest/follow/file_set.h"
#include "ingest/kind.h"

#define PASS_OVERLAP_BYTES 256

typedef enum PassState
{
	PASS_NEEDS_BYTES, /* call pass_request(), then pass_accept() */
	PASS_HAS_TEXT,	  /* store pass_text(), then call pass_advance() */
	PASS_IS_BUSY,	  /* call pass_prepare() again */
	PASS_IS_OVER,	  /* see "result" */
} PassState;

typedef struct Pass
{
	MemoryContext memory; /* holds this struct */
	LogFile *file;
	const Kind *kind;
	PassResult result;
	bool is_over;

	/* The file's own bytes */
	int64 raw_offset;
	char overlap[PASS_OVERLAP_BYTES]; /* those just before raw_offset */
	int overlap_length;
	bool is_at_end;
	Unpacker *unpacker; /* NULL in the middle of a plain file */
	bool is_unpacking;

	/* The text, from the cursor's tail on */
	StringInfoData window;
	int64 window_offset;
	bool has_seen_tail;
	int wanted_bytes;
} Pass;

typedef struct PassText
{
	const char *data;
	size_t length;
	bool is_final;
	const char *problem; /* why the file can be read no further, or NULL */
} PassText;

extern void file_note_head(LogFile *file, const Kind *kind, const StringInfoData *bytes);

extern Pass *pass_begin(LogFile *file, const Kind *kind, MemoryContext parent);
extern PassState pass_prepare(Pass *pass);
extern void pass_request(Pass *pass, Files *files);
extern void pass_accept(Pass *pass, const Files *files);
extern PassText pass_text(const Pass *pass);
extern Cursor pass_cursor_at(const Pass *pass, Position position);
extern void pass_advance(Pass *pass, Position position);
extern void pass_end(Pass *pass);

#endif
