/*
 * absence.h
 *	  What becomes of a cursor whose file is not to be found.
 */
#ifndef CRABTEL_ABSENCE_H
#define CRABTEL_ABSENCE_H

#include "ingest/follow/cursor.h"

/* A listing is not atomic, and may miss a file that is being renamed. */
#define GRACE_MS 2000

extern void note_departure(Cursor *cursor, bool others_remain);
extern bool note_absence(Cursor *cursor, bool found_unknown_generation);

#endif
