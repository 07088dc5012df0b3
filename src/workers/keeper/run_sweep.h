/*
 * run_sweep.h
 *	  Ends the runs whose clients have gone silent, and the leases of runners that are gone.
 */
#ifndef CRABTEL_RUN_SWEEP_H
#define CRABTEL_RUN_SWEEP_H

extern void run_sweep_tick(void);

#endif
