/*
 * rounds.h
 *	  Runs rollup() and expire(), unless something else, such as pg_cron, has done so lately.
 */
#ifndef CRABTEL_ROUNDS_H
#define CRABTEL_ROUNDS_H

extern void rounds_tick(void);
extern void rounds_stop(void);

#endif
