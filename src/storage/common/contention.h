/*
 * contention.h
 *	  How writers stay out of each other's way.
 */
#ifndef CRABTEL_CONTENTION_H
#define CRABTEL_CONTENTION_H

/* For the rare wait that cannot be foreseen.  The SQL of writers has it too. */
#define BRIEF_LOCK_TIMEOUT "50ms"

/* A worker sets this, since it serves no socket meanwhile.  The keeper then does the rest. */
extern bool commits_are_brief;

extern void take_turn(const char *activity, const char *workspace, const char *subject);
extern bool apply_deferred_page(const char *workspace);

#endif
