/*
 * delivery.h
 *	  Sends one shipment of each store to the servers that the survey has found.
 */
#ifndef CRABTEL_DELIVERY_H
#define CRABTEL_DELIVERY_H

#include "workers/keeper/shipping_round.h"

extern void deliver_next_store(Round *round);

#endif
