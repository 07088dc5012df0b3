/*
 * absence.c
 *	  What becomes of a cursor whose file is not to be found.
 */
#include "postgres.h"

#include "ingest/follow/absence.h"

#define FORGET_FLEETING_MS 10000
#define FORGET_DONE_MS 60000
#define FORGET_LOST_MS ((Millis) 24 * 3600 * 1000)

static Millis
time_absent(Cursor *cursor)
{
	if (cursor->missing_since == 0)
		cursor->missing_since = loop_now();
	return loop_now() - cursor->missing_since;
}

/* With no file left the folder may only be unmounted, and all would be read again. */
void
note_departure(Cursor *cursor, bool others_remain)
{
	if (time_absent(cursor) > (others_remain ? FORGET_FLEETING_MS : FORGET_LOST_MS))
		cursor->is_forgotten = cursor->is_unsaved = true;
}

/* Returns true if the cursor has just been given up, with lines that may be unread. */
bool
note_absence(Cursor *cursor, bool found_unknown_generation)
{
	Millis absent_for = time_absent(cursor);

	/* A file that was empty when last seen is known only by its inode, which gzip changes. */
	if ((cursor->head_length == 0 && (found_unknown_generation || cursor->state >= CURSOR_LOST)) ||
		(cursor->state == CURSOR_DONE && absent_for > FORGET_DONE_MS) ||
		(cursor->state == CURSOR_LOST && absent_for > FORGET_LOST_MS))
		cursor->is_forgotten = cursor->is_unsaved = true;
	else if (cursor->state == CURSOR_RETIRED && absent_for > GRACE_MS)
		cursor_set_state(cursor, CURSOR_DONE);
	else if (cursor->state == CURSOR_FOLLOWING && absent_for > GRACE_MS)
	{
		cursor_set_state(cursor, CURSOR_LOST);
		return true;
	}
	return false;
}
