/*
 * file_set.c
 *	  Decides which cursor reads which file, as files are rotated.
 *
 * A cursor stays with its file for as long as that has the bytes it read last.
 * When it has not, or is gone, the cursor looks for a file that begins with the
 * same line: the copy that copytruncate made, or the gzipped original.  A file
 * that no cursor knows is new, and is read from its start.
 *
 * There is no I/O here.  Every choice is checked when the file is read.
 */
#include "postgres.h"

#include "base/id_table.h"
#include "ingest/follow/absence.h"
#include "ingest/follow/file_set.h"

/* A rotated file may be a copy in the making, so it has to hold still before it counts as new. */
#define SETTLE_MS 1000

/* File times may count whole seconds, so a rewrite to the same size can go unnoticed that long. */
#define CLOCK_TICK_MS 1000

void
file_set_init(LogFileSet *set, const char *location, bool is_fleeting, MemoryContext memory)
{
	*set = (LogFileSet){.memory = memory,
						.location = location,
						.is_fleeting = is_fleeting,
						.files = number_table_create("log files", sizeof(LogFile), memory)};
}

static void
release(LogFile *file)
{
	if (file->cursor != NULL)
		file->cursor->file = NULL;
	file->cursor = NULL;
	file->has_head = false;
	file->unknown_since = 0;
}

static void
replace_path(const LogFileSet *set, char **path, const char *new_path)
{
	if (*path != NULL)
		pfree(*path);
	*path = MemoryContextStrdup(set->memory, new_path);
}

static void
update_file(LogFileSet *set, const FileEntry *entry)
{
	bool found;
	LogFile *file = hash_search(set->files, &entry->inode, HASH_ENTER, &found);
	bool has_new_path;
	char *path;

	if (!found)
		*file = (LogFile){.inode = entry->inode, .entry.size = -1};

	/* Of several links to a file, the one that the location names best. */
	if (file->is_listed && file->role <= rotation_role(set->location, entry->path))
		return;
	file->is_listed = true;
	has_new_path = file->entry.path == NULL ||
				   (!entry->is_out_of_sight && strcmp(file->entry.path, entry->path) != 0);

	/* The inode of a deleted file soon goes to a new one. */
	if (has_new_path && set->is_fleeting)
		release(file);

	if (entry->size != file->entry.size || entry->modified != file->entry.modified)
	{
		/* It may be another file by now, and then no line of the finished one is missing. */
		if (file->is_read_to_end && file->cursor != NULL && file->cursor->state == CURSOR_RETIRED)
			file->is_verified = false;

		file->changed_at = loop_now();
		file->has_head = false;
		file->needs_reading = true;
		file->is_read_to_end = false;
		file->needs_second_look = !set->is_fleeting;
		file->empty_since = 0;
	}
	else if (file->needs_second_look && loop_now() - file->changed_at > CLOCK_TICK_MS)
	{
		file->needs_second_look = false;
		file->needs_reading |=
			file->is_plain && file->cursor != NULL && file->cursor->position.offset > 0;
	}

	path = file->entry.path;
	if (has_new_path)
	{
		replace_path(set, &path, entry->path);
		file->role = rotation_role(set->location, path);
	}
	file->entry = *entry;
	file->entry.path = path;
}

/* Take in a new listing. */
void
file_set_update(LogFileSet *set, List *entries)
{
	List *files;
	ListCell *cell;

	foreach(cell, entries)
		update_file(set, lfirst(cell));

	files = id_table_entries(set->files);
	foreach(cell, files)
	{
		LogFile *file = lfirst(cell);

		if (file->is_listed)
			file->is_listed = false;
		else
		{
			release(file);
			pfree(file->entry.path);
			hash_search(set->files, &file->inode, HASH_REMOVE, NULL);
		}
	}
}

static List *
free_files(const LogFileSet *set)
{
	List *files = id_table_entries(set->files);
	ListCell *cell;

	foreach(cell, files)
	{
		if (((LogFile *) lfirst(cell))->cursor != NULL)
			files = foreach_delete_current(files, cell);
	}
	return files;
}

static bool
is_looking(const Cursor *cursor)
{
	return cursor->file == NULL && cursor->state != CURSOR_DONE;
}

/* The files whose heads must be read before file_set_match(). */
List *
file_set_lacking_heads(LogFileSet *set)
{
	List *files = free_files(set);
	bool relatives_matter = false;
	ListCell *cell;

	foreach(cell, set->cursors)
		relatives_matter |= is_looking(lfirst(cell));

	foreach(cell, files)
	{
		const LogFile *file = lfirst(cell);

		if (file->has_head || (file->role == ROLE_RELATIVE && !relatives_matter))
			files = foreach_delete_current(files, cell);
	}
	return files;
}

static bool
could_continue(const Cursor *cursor, const LogFile *file)
{
	if (file->cursor != NULL || !file->has_head || file->not_for_cursor == cursor->number)
		return false;
	if (cursor->head_length == 0)
		return file->inode == cursor->inode;
	return cursor_head_matches(cursor, file->head, file->head_length);
}

/* A rotated file, else the newest: a live one may only begin alike. */
static bool
is_likelier(const LogFile *file, const LogFile *other)
{
	if ((file->role == ROLE_LIVE) != (other->role == ROLE_LIVE))
		return other->role == ROLE_LIVE;
	return file->entry.modified > other->entry.modified;
}

static LogFile *
find_continuation(const LogFileSet *set, const Cursor *cursor, List *candidates)
{
	LogFile *same = hash_search(set->files, &cursor->inode, HASH_FIND, NULL);
	LogFile *best = NULL;
	ListCell *cell;

	/* Looked up first, or a restart would try every cursor on every file. */
	if (same != NULL && could_continue(cursor, same))
		return same;

	foreach(cell, candidates)
	{
		LogFile *file = lfirst(cell);

		if (could_continue(cursor, file) && (best == NULL || is_likelier(file, best)))
			best = file;
	}
	return best;
}

static void
attach(Cursor *cursor, LogFile *file)
{
	cursor->file = file;
	cursor->missing_since = 0;
	cursor->was_missed = false;
	file->cursor = cursor;
	file->is_verified = false;
	file->is_read_to_end = false;
	file->needs_reading = true;
}

static void
seek_file(const LogFileSet *set, Cursor *cursor, List *candidates)
{
	/* rsync and editors put a longer copy in the place of a file. */
	bool may_be_replaced = cursor->file != NULL && cursor->file->entry.is_deleted;
	LogFile *best =
		is_looking(cursor) || may_be_replaced ? find_continuation(set, cursor, candidates) : NULL;

	if (best == NULL || (may_be_replaced && best->role != ROLE_LIVE))
		return;
	if (may_be_replaced)
		release(cursor->file);
	attach(cursor, best);
}

static bool
is_copy(const LogFileSet *set, const LogFile *file)
{
	bool found = false;
	ListCell *cell;

	foreach(cell, set->cursors)
	{
		Cursor *cursor = lfirst(cell);

		if (!cursor_head_matches(cursor, file->head, file->head_length))
			continue;
		if (cursor->state == CURSOR_DONE || set->is_fleeting)
			cursor->missing_since = 0;
		found = true;
	}
	return found;
}

/* A writer that knows nothing of the rotation does not repeat its header. */
static TableLayout
inherited_table(const LogFileSet *set, const LogFile *file)
{
	bool is_one_log = strpbrk(set->location, "*?[") == NULL;

	for (int i = list_length(set->cursors) - 1; i >= 0 && !set->is_new && !set->is_fleeting; i--)
	{
		const Cursor *cursor = list_nth(set->cursors, i);

		if (cursor->position.table.separator != '\0' &&
			(is_one_log || rotation_is_same_log(cursor->path, file->entry.path)))
			return cursor->position.table;
	}
	return (TableLayout){0};
}

static Cursor *
add_cursor(LogFileSet *set, const LogFile *file)
{
	TableLayout table = inherited_table(set, file);
	MemoryContext caller = MemoryContextSwitchTo(set->memory);
	Cursor *cursor = palloc(sizeof(Cursor));

	*cursor = (Cursor){.number = set->cursors ? ((Cursor *) llast(set->cursors))->number + 1 : 1,
					   .path = pstrdup(file->entry.path),
					   .inode = file->inode,
					   .position.table = table,
					   .is_unsaved = true};
	set->cursors = lappend(set->cursors, cursor);
	MemoryContextSwitchTo(caller);
	return cursor;
}

/* A log that is written under a dated name never holds still, but its first line does. */
static bool
has_settled(LogFile *file)
{
	Cursor trial;

	cursor_set_head(&trial, file->head, file->head_length, file->header_length);
	if (file->unknown_since == 0 &&
		(trial.head_length < file->head_length || trial.head_length == HEAD_MAX_BYTES))
		file->unknown_since = loop_now();

	return loop_now() - file->changed_at >= SETTLE_MS ||
		   (file->unknown_since != 0 && loop_now() - file->unknown_since >= SETTLE_MS);
}

/* An empty log is rotated and packed like any other, which explains where it went. */
static bool
is_newly_packed(LogFile *file)
{
	if (file->is_plain)
		return false;
	if (file->empty_since == 0)
		file->empty_since = loop_now();
	return loop_now() - file->empty_since <= GRACE_MS;
}

/* Give a free file a cursor if it is new.  Returns true if it is an unknown rotated one. */
static bool
adopt(LogFileSet *set, LogFile *file)
{
	bool is_history = set->is_new && file->role == ROLE_GENERATION;
	Cursor *cursor;

	if (file->cursor != NULL || !file->has_head || file->role == ROLE_RELATIVE ||
		file->entry.is_out_of_sight)
		return false;
	if (file->role == ROLE_LIVE)
	{
		attach(add_cursor(set, file), file);
		return false;
	}

	if (file->head_length == 0)
		return is_newly_packed(file);
	if (is_copy(set, file))
	{
		file->unknown_since = 0;
		return false;
	}
	if (!is_history && !has_settled(file))
		return true;

	cursor = add_cursor(set, file);
	cursor_set_head(cursor, file->head, file->head_length, file->header_length);
	if (is_history)
		cursor->state = CURSOR_DONE;
	else
		attach(cursor, file);
	return true;
}

static void
note_whereabouts(const LogFileSet *set, Cursor *cursor)
{
	const LogFile *file = cursor->file;

	if (!file->is_verified)
		return;

	cursor_set_state(cursor,
					 file->is_read_to_end && (file->role != ROLE_LIVE || file->entry.is_deleted)
						 ? CURSOR_RETIRED
						 : CURSOR_FOLLOWING);
	if (cursor->inode != file->inode || strcmp(cursor->path, file->entry.path) != 0)
	{
		cursor->inode = file->inode;
		replace_path(set, &cursor->path, file->entry.path);
		cursor->is_unsaved = true;
	}
}

/* Is the cursor's file, by all we can tell, still there but unreadable? */
static bool
is_shut_out(const LogFileSet *set, const Cursor *cursor)
{
	const LogFile *file = hash_search(set->files, &cursor->inode, HASH_FIND, NULL);

	return file != NULL && !file->has_head && file->fault.code != FAULT_NONE;
}

/* A folder that is empty may only be unmounted, and a file that is unreadable may be any copy. */
static bool
may_hide_copies(const LogFileSet *set, List *candidates)
{
	ListCell *cell;

	foreach(cell, candidates)
	{
		const LogFile *file = lfirst(cell);

		if (file->role != ROLE_RELATIVE && !file->has_head)
			return true;
	}
	return hash_get_num_entries(set->files) == 0;
}

static bool
has_file_in_sight(const LogFileSet *set)
{
	List *files = id_table_entries(set->files);
	ListCell *cell;

	foreach(cell, files)
	{
		if (!((LogFile *) lfirst(cell))->entry.is_out_of_sight)
			return true;
	}
	return false;
}

static int
older_first(const ListCell *a, const ListCell *b)
{
	const LogFile *file_a = lfirst(a);
	const LogFile *file_b = lfirst(b);

	if (file_a->entry.modified != file_b->entry.modified)
		return file_a->entry.modified < file_b->entry.modified ? -1 : 1;
	return (file_a->role < file_b->role) - (file_a->role > file_b->role);
}

/*
 * A listing is not atomic, and may miss a file that is renamed meanwhile.  Its
 * successor, if it begins alike, must not be taken for it before a second look.
 */
static bool
needs_second_listing(const LogFileSet *set, List *candidates)
{
	bool is_needed = false;
	ListCell *cell;

	foreach(cell, set->cursors)
	{
		Cursor *cursor = lfirst(cell);
		const LogFile *best;

		if (!is_looking(cursor) || cursor->was_missed)
			continue;
		best = find_continuation(set, cursor, candidates);
		cursor->was_missed =
			best != NULL && best->role == ROLE_LIVE && best->inode != cursor->inode;
		is_needed |= cursor->was_missed;
	}
	return is_needed;
}

/* Pair cursors with files.  Returns the cursors that have left a gap. */
List *
file_set_match(LogFileSet *set)
{
	List *candidates = free_files(set);
	List *gaps = NIL;
	bool found_unknown_generation = false;
	bool keeps_done = may_hide_copies(set, candidates);
	bool others_remain = has_file_in_sight(set);
	ListCell *cell;

	if (!set->is_new && needs_second_listing(set, candidates))
		return NIL;

	/* Those that were given up get what is left. */
	for (int pass = 0; pass < 2; pass++)
	{
		foreach(cell, set->cursors)
		{
			Cursor *cursor = lfirst(cell);

			if ((cursor->state == CURSOR_LOST) == (pass == 1))
				seek_file(set, cursor, candidates);
		}
	}

	list_sort(candidates, older_first);
	foreach(cell, candidates)
		found_unknown_generation |= adopt(set, lfirst(cell));

	foreach(cell, set->cursors)
	{
		Cursor *cursor = lfirst(cell);

		if (cursor->file != NULL)
			note_whereabouts(set, cursor);
		else if (cursor->state == CURSOR_DONE ? keeps_done : is_shut_out(set, cursor))
			cursor->missing_since = 0;
		else if (set->is_fleeting && cursor->state != CURSOR_DONE)
			note_departure(cursor, others_remain);
		else if (set->is_new && cursor->state == CURSOR_FOLLOWING)
			cursor_set_state(cursor, CURSOR_LOST); /* left behind by a change of location */
		else if (note_absence(cursor, found_unknown_generation))
			gaps = lappend(gaps, cursor);
	}
	return gaps;
}

void
file_set_end_pass(LogFile *file, PassResult result)
{
	Cursor *cursor = file->cursor;
	bool is_rotated = file->role != ROLE_LIVE;

	file->needs_reading = result == PASS_INTERRUPTED;
	if (result == PASS_INTERRUPTED || result == PASS_CAUGHT_UP ||
		(result == PASS_FINISHED && !is_rotated))
		return;

	if (result == PASS_FINISHED)
		cursor_set_state(cursor, CURSOR_DONE);
	else if (!file->is_verified)
		file->not_for_cursor = cursor->number;

	/* A copy may be shorter than what we read of its original, so that is no gap. */
	if (result == PASS_TOO_SHORT && is_rotated && !file->is_verified)
		cursor_set_state(cursor, CURSOR_RETIRED);
	release(file);
}

void
file_set_note_saved(LogFileSet *set)
{
	ListCell *cell;

	set->is_new = false;
	foreach(cell, set->cursors)
	{
		Cursor *cursor = lfirst(cell);

		cursor->is_unsaved = false;
		if (cursor->is_forgotten)
		{
			set->cursors = foreach_delete_current(set->cursors, cell);
			pfree(cursor->path);
			pfree(cursor);
		}
	}
}

/* A packed file counts whole until it is read. */
int64
file_set_unread_bytes(const LogFileSet *set)
{
	double total = 0;
	ListCell *cell;

	foreach(cell, set->cursors)
	{
		const Cursor *cursor = lfirst(cell);
		const LogFile *file = cursor->file;

		if (file != NULL && !file->is_read_to_end)
			total +=
				(double) Max(file->entry.size - (file->is_plain ? cursor->position.offset : 0), 0);
	}
	return (int64) Min(total, 0x1p62);
}
