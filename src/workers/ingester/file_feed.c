/*
 * file_feed.c
 *	  Follows a file or a glob, locally or through a lease.
 *
 * Each round lists the files, reads the heads of unknown ones, pairs files with
 * cursors, and makes a pass over those that have changed.  A cursor moves only
 * in the transaction that stores what it passed, so each line is stored once.
 */
#include "postgres.h"

#include "ingest/follow/pass.h"
#include "pg/query.h"
#include "workers/ingester/feed.h"

#define HEAD_READ_BYTES 4096

/* zstd gives nothing until it has a whole block, and the header of gzip may be long. */
#define PACKED_HEAD_READ_BYTES (256 * 1024)

typedef enum Phase
{
	PHASE_LOAD, /* the cursors */
	PHASE_LIST,
	PHASE_HEADS,
	PHASE_SAVE, /* the new pairs, and the gaps */
	PHASE_READ,
} Phase;

typedef struct FileFeed
{
	Feed feed;
	LogFileSet set;
	Files *files;
	Phase phase;
	bool has_asked; /* the files have, or will have, an answer for this phase */
	List *queue;	/* what this phase has still to do: files, or cursors with a gap */
	int head_bytes; /* that were asked for */
	Pass *pass;
	Position reached; /* by the transaction under way */
	bool was_shaken;  /* a file was not what we took it for, so look again soon */
	bool has_folder;  /* the one that the location starts in, at the last listing */
} FileFeed;

static void
enter(FileFeed *self, Phase phase, List *queue)
{
	MemoryContext caller = MemoryContextSwitchTo(self->feed.memory);

	list_free(self->queue);
	self->queue = list_copy(queue);
	self->phase = phase;
	MemoryContextSwitchTo(caller);
}

static void
load_cursors(Feed *feed, Intake *intake)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.location_is_new($1) AS is_new"};
	FileFeed *self = (FileFeed *) feed;
	Row row;

	query_run(&query, text_argument(feed->id));
	row = query_row(0);
	self->set.is_new = row_bool(&row, "is_new");
	self->set.cursors = cursors_load(feed->id, kind_table_fields(feed->kind), feed->memory);
}

static bool
load(FileFeed *self)
{
	if (self->set.files == NULL)
		file_set_init(&self->set, self->feed.location, self->feed.kind->has_fleeting_files,
					  self->feed.memory);
	if (!feed_commit(&self->feed, load_cursors))
		return false;
	enter(self, PHASE_LIST, NIL);
	return true;
}

static bool
list_files(FileFeed *self)
{
	if (!self->has_asked)
	{
		SshHost *via;

		if (self->files == NULL && !feed_find_route(&self->feed, &via))
			return false;
		if (self->files == NULL)
			self->files = via ? remote_files_open(via, feed_wake, self) : local_files_open();
		self->has_asked = true;
		files_list(self->files, rotation_pattern(self->feed.location));
		return true;
	}

	self->has_asked = false;
	if (self->files->refusal.code != FAULT_NONE)
	{
		feed_fail(&self->feed, self->files->refusal);
		return false;
	}
	self->feed.failures = 0;
	self->has_folder = !self->files->has_moved;
	file_set_update(&self->set, self->files->entries);
	enter(self, PHASE_HEADS, file_set_lacking_heads(&self->set));
	return true;
}

static void
ask_for_head(FileFeed *self, int bytes)
{
	self->has_asked = true;
	self->head_bytes = bytes;
	files_read(self->files, &((LogFile *) llast(self->queue))->entry, 0, bytes);
}

static void
accept_head(FileFeed *self)
{
	LogFile *file = llast(self->queue);

	self->has_asked = false;
	file->fault = self->files->has_moved ? (Fault){0} : self->files->refusal;

	/* Among fleeting files one is always leaving, and the others must not wait for calm. */
	self->was_shaken |= self->files->has_moved && !self->set.is_fleeting;
	if (!self->files->has_moved && file->fault.code == FAULT_NONE)
	{
		file_note_head(file, self->feed.kind, &self->files->data);
		if (!file->is_plain && file->head_length < HEAD_MAX_BYTES &&
			self->head_bytes == HEAD_READ_BYTES && self->files->data.len == HEAD_READ_BYTES)
		{
			file->has_head = false;
			ask_for_head(self, PACKED_HEAD_READ_BYTES);
			return;
		}
	}
	self->queue = list_delete_last(self->queue);
}

static bool
read_heads(FileFeed *self)
{
	if (self->has_asked)
		accept_head(self);
	else if (self->queue != NIL)
		ask_for_head(self, HEAD_READ_BYTES);
	else
	{
		/* Half of a rotation could make a file that we have read look new. */
		enter(self, self->was_shaken ? PHASE_READ : PHASE_SAVE,
			  self->was_shaken ? NIL : file_set_match(&self->set));
	}
	return true;
}

static void
save_cursors(Feed *feed, Intake *intake)
{
	static KeptQuery add_gap = {.sql = "SELECT crabtel_private.add_gap($1, $2, $3)"};
	static KeptQuery note_location = {.sql = "SELECT crabtel_private.note_location($1)"};
	const FileFeed *self = (FileFeed *) feed;
	ListCell *cell;

	foreach(cell, self->set.cursors)
	{
		if (((Cursor *) lfirst(cell))->is_unsaved)
			cursor_save(lfirst(cell), feed->id, kind_table_fields(feed->kind));
	}
	foreach(cell, self->queue)
	{
		const Cursor *cursor = lfirst(cell);

		query_run(&add_gap, text_argument(feed->id), text_argument(valid_text(cursor->path)),
				  int64_argument(cursor->position.lines));
	}
	if (self->set.is_new)
		query_run(&note_location, text_argument(feed->id));
}

static bool
save(FileFeed *self)
{
	bool is_needed = self->set.is_new;
	List *changed = NIL;
	ListCell *cell;

	foreach(cell, self->set.cursors)
	{
		const Cursor *cursor = lfirst(cell);

		is_needed |= cursor->is_unsaved;
		if (cursor->file != NULL && cursor->file->needs_reading)
			changed = lappend(changed, cursor->file);
	}
	if (is_needed && !feed_commit(&self->feed, save_cursors))
		return false;

	file_set_note_saved(&self->set);
	enter(self, self->files ? PHASE_READ : PHASE_LIST, changed);
	return true;
}

static void
store_text(Feed *feed, Intake *intake)
{
	FileFeed *self = (FileFeed *) feed;
	PassText text = pass_text(self->pass);
	Cursor moved;

	intake->file = valid_text(self->pass->file->entry.path);
	self->reached = self->pass->file->cursor->position;
	intake_take(intake, text.data, text.length, text.is_final, &self->reached);
	if (text.problem != NULL)
		intake_reject(intake, self->reached.lines + 1, text.problem);

	moved = pass_cursor_at(self->pass, self->reached);
	cursor_save(&moved, feed->id, kind_table_fields(feed->kind));
}

static bool
commit_text(FileFeed *self)
{
	PassText text = pass_text(self->pass);
	bool stored = true;

	self->reached = self->pass->file->cursor->position;
	if (text.length > 0 || text.problem != NULL)
		stored = feed_commit(&self->feed, store_text);
	if (stored)
		pass_advance(self->pass, self->reached);

	self->feed.status.lag_bytes = file_set_unread_bytes(&self->set);
	return stored;
}

static void
end_round(FileFeed *self)
{
	FeedStatus *status = &self->feed.status;
	List *files = id_table_entries(self->set.files);
	ListCell *cell;

	status->state = self->set.is_fleeting && self->has_folder ? FEED_FOLLOWING : FEED_WAITING;
	status->fault.code = FAULT_NONE;
	status->lag_bytes = file_set_unread_bytes(&self->set);
	foreach(cell, files)
	{
		const LogFile *file = lfirst(cell);

		if (file->role != ROLE_RELATIVE && file->fault.code != FAULT_NONE)
			status->fault = file->fault;
		if (file->role <= ROLE_NAMED_OLD && !file->entry.is_out_of_sight)
			status->state = FEED_FOLLOWING;
	}

	if (status->state == FEED_WAITING)
		fault_set(&status->fault, FAULT_FILE, "no such file: \"%s\"", self->feed.location);
	else if (status->fault.code != FAULT_NONE)
		status->state = FEED_RETRYING;

	timer_set(&self->feed.timer, loop_now() + (self->was_shaken ? Min(self->feed.poll_interval, 100)
																: self->feed.poll_interval));
	self->was_shaken = false;
	enter(self, PHASE_LIST, NIL);
}

static bool
read_files(FileFeed *self)
{
	if (self->pass == NULL && self->queue == NIL)
	{
		end_round(self);
		return false;
	}
	if (self->pass == NULL)
	{
		/* The file has come, and the round that reads it may be long. */
		if (self->feed.status.state == FEED_WAITING)
			self->feed.status.fault.code = FAULT_NONE;
		self->feed.status.state = FEED_FOLLOWING;
		self->pass = pass_begin(linitial(self->queue), self->feed.kind, self->feed.memory);
		self->queue = list_delete_first(self->queue);
	}
	if (self->has_asked)
		pass_accept(self->pass, self->files);
	self->has_asked = false;

	switch (pass_prepare(self->pass))
	{
		case PASS_NEEDS_BYTES:
			self->has_asked = true;
			pass_request(self->pass, self->files);
			break;
		case PASS_HAS_TEXT:
			return commit_text(self);
		case PASS_IS_BUSY:
			break;
		case PASS_IS_OVER:
			self->was_shaken |=
				self->pass->result == PASS_OTHER_CONTENT || self->pass->result == PASS_TOO_SHORT;
			pass_end(self->pass);
			self->pass = NULL;
			break;
	}
	return true;
}

/* Each returns true if there is more to do at once. */
static bool (*const phases[])(FileFeed *) = {
	[PHASE_LOAD] = load, [PHASE_LIST] = list_files, [PHASE_HEADS] = read_heads,
	[PHASE_SAVE] = save, [PHASE_READ] = read_files,
};

static void
file_feed_step(Feed *feed)
{
	FileFeed *self = (FileFeed *) feed;

	if (self->files != NULL && self->files->fault.code != FAULT_NONE)
		feed_fail(feed, self->files->fault);
	else if ((self->files == NULL || !self->files->busy) && phases[self->phase](self))
		feed_step_in(feed, 0);
}

/* Gaps that are waiting to be saved must not be dropped. */
static void
file_feed_disconnect(Feed *feed)
{
	FileFeed *self = (FileFeed *) feed;

	if (self->pass != NULL)
		pass_end(self->pass);
	if (self->files != NULL)
		files_close(self->files);
	self->pass = NULL;
	self->files = NULL;
	self->has_asked = false;

	/* The next link's answers must wake us, and a blocked feed is deaf. */
	feed->is_blocked = false;
	if (self->phase != PHASE_LOAD && self->phase != PHASE_SAVE)
		enter(self, PHASE_LIST, NIL);
}

const FeedMethods file_feed_methods = {
	.size = sizeof(FileFeed),
	.step = file_feed_step,
	.disconnect = file_feed_disconnect,
};
