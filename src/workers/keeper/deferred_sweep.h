/*
 * deferred_sweep.h
 *	  Applies the deferred writes that no writer's commit has.
 */
#ifndef CRABTEL_DEFERRED_SWEEP_H
#define CRABTEL_DEFERRED_SWEEP_H

extern void deferred_sweep_tick(void);

#endif
