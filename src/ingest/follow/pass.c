/*
 * pass.c
 *	  One pass over a file, from its cursor to its end.
 *
 * The file may be truncated and written again at any moment.  So a pass starts
 * by reading the cursor's tail again, and each later read overlaps the one
 * before.  A packed file has no offsets to seek to, and is unpacked from its
 * start.  An unfinished record at the end is dropped, and read again next time.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "base/buffer.h"
#include "base/checksum.h"
#include "formats/records/table.h"
#include "ingest/follow/pass.h"
#include "ingest/intake.h"

#define READ_BYTES INTAKE_BATCH_BYTES

StaticAssertDecl(HEAD_MAX_BYTES <= TAIL_BYTES, "the window must hold a head that still grows");

/* Fill in a file's head from its first bytes. */
void
file_note_head(LogFile *file, const Kind *kind, const StringInfoData *bytes)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel head", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	Unpacker *unpacker = unpacker_create();
	StringInfoData text;

	initStringInfo(&text);
	unpacker_feed(unpacker, bytes->data, bytes->len);
	unpacker_read(unpacker, &text, HEAD_MAX_BYTES);

	file->has_head = true;
	file->head_length = Min(text.len, HEAD_MAX_BYTES);
	memcpy(file->head, text.data, file->head_length);
	file->is_plain = unpacker_is_plain(unpacker);

	file->header_length =
		table_header_length((Span){file->head, file->head_length}, kind_table_fields(kind));
	if (file->header_length == file->head_length && file->head_length < HEAD_MAX_BYTES)
		file->head_length = 0;

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(memory);
}

static int64
tail_offset(int64 offset)
{
	return Max(offset - TAIL_BYTES, 0);
}

static bool
head_is_all(const LogFile *file)
{
	return file->has_head && file->is_plain && file->head_length >= file->entry.size;
}

Pass *
pass_begin(LogFile *file, const Kind *kind, MemoryContext parent)
{
	MemoryContext memory = AllocSetContextCreate(parent, "crabtel pass", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	Pass *pass = palloc(sizeof(Pass));
	int64 offset = file->cursor->position.offset;

	*pass =
		(Pass){.memory = memory, .file = file, .kind = kind, .wanted_bytes = INTAKE_BATCH_BYTES};
	initStringInfo(&pass->window);
	if (kind->has_fleeting_files && head_is_all(file))
	{
		/* Asking again would cost a round trip, by when the file may be gone. */
		appendBinaryStringInfo(&pass->window, file->head, file->head_length);
		pass->raw_offset = file->head_length;
		pass->is_at_end = true;
	}
	else if (file->is_plain && offset > 0)
		pass->raw_offset = pass->window_offset = tail_offset(offset);
	else
		pass->unpacker = unpacker_create();
	MemoryContextSwitchTo(caller);
	return pass;
}

static PassState
stop(Pass *pass, PassResult result)
{
	pass->is_over = true;
	pass->result = result;
	return PASS_IS_OVER;
}

void
pass_request(Pass *pass, Files *files)
{
	files_read(files, &pass->file->entry, pass->raw_offset - pass->overlap_length,
			   pass->overlap_length + READ_BYTES);
}

/* The answer must stay in place until the next PASS_NEEDS_BYTES. */
void
pass_accept(Pass *pass, const Files *files)
{
	const StringInfoData *answer = &files->data;
	const char *data = answer->data + pass->overlap_length;
	int length = answer->len - pass->overlap_length;

	pass->file->fault = files->has_moved ? (Fault){0} : files->refusal;
	if (files->has_moved || files->refusal.code != FAULT_NONE || length < 0 ||
		memcmp(answer->data, pass->overlap, pass->overlap_length) != 0)
	{
		stop(pass, PASS_INTERRUPTED);
		return;
	}

	/* A file that grows as fast as we read must not keep the others waiting. */
	pass->raw_offset += length;
	pass->is_at_end = length < READ_BYTES || (pass->has_seen_tail && pass->file->is_plain &&
											  pass->raw_offset > pass->file->entry.size);

	pass->overlap_length = Min(answer->len, PASS_OVERLAP_BYTES);
	memcpy(pass->overlap, answer->data + answer->len - pass->overlap_length, pass->overlap_length);

	pass->is_unpacking = pass->unpacker != NULL;
	if (pass->is_unpacking)
		unpacker_feed(pass->unpacker, data, length);
	else
		appendBinaryStringInfo(&pass->window, data, length);
}

static const char *
problem_of(const Pass *pass)
{
	return pass->unpacker && !pass->is_unpacking ? unpacker_problem(pass->unpacker, false) : NULL;
}

static bool
has_all_text(const Pass *pass)
{
	return !pass->is_unpacking && (pass->is_at_end || problem_of(pass));
}

/* A packed file that is still being written, or never was finished. */
static bool
is_cut_short(const Pass *pass)
{
	return pass->unpacker && !problem_of(pass) && unpacker_problem(pass->unpacker, true);
}

static void
drop_before(Pass *pass, int64 offset)
{
	int count = (int) Min(offset - pass->window_offset, pass->window.len);

	buffer_drop(&pass->window, count);
	pass->window_offset += count;
}

static int
window_index(const Pass *pass, int64 offset)
{
	return (int) (offset - pass->window_offset);
}

static uint32
tail_checksum_at(const Pass *pass, int64 offset)
{
	int64 start = tail_offset(offset);

	return checksum_of(pass->window.data + window_index(pass, start), (int) (offset - start));
}

PassState
pass_prepare(Pass *pass)
{
	const Cursor *cursor = pass->file->cursor;
	int64 offset = cursor->position.offset;

	if (pass->is_over)
		return PASS_IS_OVER;

	if (pass->is_unpacking)
	{
		pass->is_unpacking =
			unpacker_read(pass->unpacker, &pass->window, pass->wanted_bytes + TAIL_BYTES);
		pass->file->is_plain = unpacker_is_plain(pass->unpacker);
	}
	drop_before(pass, tail_offset(offset));

	if (!pass->has_seen_tail && pass->window_offset + pass->window.len >= offset)
	{
		if (offset > 0 && tail_checksum_at(pass, offset) != cursor->tail_checksum)
			return stop(pass, PASS_OTHER_CONTENT);
		pass->has_seen_tail = pass->file->is_verified = true;
	}

	if (pass->has_seen_tail &&
		(has_all_text(pass) || pass->window.len - window_index(pass, offset) >= pass->wanted_bytes))
		return PASS_HAS_TEXT;
	if (has_all_text(pass))
		return stop(pass, is_cut_short(pass) ? PASS_CAUGHT_UP : PASS_TOO_SHORT);
	return pass->is_unpacking ? PASS_IS_BUSY : PASS_NEEDS_BYTES;
}

PassText
pass_text(const Pass *pass)
{
	int start = window_index(pass, pass->file->cursor->position.offset);

	return (PassText){
		.data = pass->window.data + start,
		.length = pass->window.len - start,
		.is_final = has_all_text(pass) && pass->unpacker && unpacker_has_ended(pass->unpacker),
		.problem = problem_of(pass),
	};
}

/* The cursor as it will be once the text up to "position" is stored. */
Cursor
pass_cursor_at(const Pass *pass, Position position)
{
	Cursor cursor = *pass->file->cursor;

	if (cursor.position.offset < HEAD_MAX_BYTES && position.offset > cursor.position.offset)
	{
		Span head = {pass->window.data, Min(position.offset, HEAD_MAX_BYTES)};
		int header_length = table_header_length(head, kind_table_fields(pass->kind));

		/* A header alone would match every file of the table, so it is read again with its first
		 * row. */
		if (header_length == position.offset && header_length < HEAD_MAX_BYTES &&
			has_all_text(pass))
		{
			cursor.position.table = position.table;
			return cursor;
		}
		cursor_set_head(&cursor, head.data, (int) head.length, header_length);
	}
	cursor.position = position;
	cursor.tail_checksum = tail_checksum_at(pass, position.offset);
	return cursor;
}

void
pass_advance(Pass *pass, Position position)
{
	PassText text = pass_text(pass);
	int unread = pass->window.len - window_index(pass, position.offset);

	*pass->file->cursor = pass_cursor_at(pass, position);
	pass->wanted_bytes = intake_wanted_bytes(pass->kind, unread);
	if (!has_all_text(pass))
		return;

	if (is_cut_short(pass))
		fault_set(&pass->file->fault, FAULT_FILE, "the data of \"%s\" is cut short",
				  pass->file->entry.path);
	pass->file->is_read_to_end =
		unread == 0 && !is_cut_short(pass) && pass->raw_offset >= pass->file->entry.size;
	stop(pass, text.is_final || text.problem ? PASS_FINISHED : PASS_CAUGHT_UP);
}

void
pass_end(Pass *pass)
{
	file_set_end_pass(pass->file, pass->is_over ? pass->result : PASS_INTERRUPTED);
	MemoryContextDelete(pass->memory);
}
