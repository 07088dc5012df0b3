/*
 * shipper.h
 *	  The keeper's shipping of history to the warehouse.
 */
#ifndef CRABTEL_SHIPPER_H
#define CRABTEL_SHIPPER_H

extern void shipper_tick(void);
extern void shipper_stop(void);

#endif
