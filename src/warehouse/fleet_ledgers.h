/*
 * fleet_ledgers.h
 *	  The ledgers that a report needs from the warehouse.
 */
#ifndef CRABTEL_FLEET_LEDGERS_H
#define CRABTEL_FLEET_LEDGERS_H

#include "storage/ledger/ledgers.h"

typedef struct FleetLedgers FleetLedgers;

extern FleetLedgers *fleet_ledgers_fetch(const text *workspace, TimestampTz since,
										 TimestampTz until);
extern Changes fleet_ledger(const FleetLedgers *fleet, const text *sandbox);
extern void fleet_ledgers_walk(const FleetLedgers *fleet, LedgerTaker take, void *arg);
extern TimestampTz fleet_last_sample(const FleetLedgers *fleet, const text *sandbox,
									 TimestampTz after, TimestampTz before);

#endif
