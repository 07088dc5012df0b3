/*
 * ring_sweep.h
 *	  Trims the rings that nobody writes to, once crabtel.ring_size is lowered.
 */
#ifndef CRABTEL_RING_SWEEP_H
#define CRABTEL_RING_SWEEP_H

extern void ring_sweep_tick(void);
extern void ring_sweep_stop(void);

#endif
