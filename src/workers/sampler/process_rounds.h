/*
 * process_rounds.h
 *	  Reads, machine by machine, the processes that sandboxes name.
 */
#ifndef CRABTEL_PROCESS_ROUNDS_H
#define CRABTEL_PROCESS_ROUNDS_H

#include "utils/hsearch.h"

extern void process_rounds_tick(HTAB *lease_watches);
extern void process_rounds_reload(void);
extern void process_rounds_apply_settings(void);
extern void process_rounds_clear(void);

#endif
