/*
 * budget.h
 *	  The memory that bodies and answers may take, in all and for each credential.
 */
#ifndef CRABTEL_BUDGET_H
#define CRABTEL_BUDGET_H

#include "lib/ilist.h"

typedef enum Budget
{
	BUDGET_UPLOADS, /* over HTTP and gRPC */
	BUDGET_ANSWERS,
	BUDGET_COUNT,
} Budget;

/* What one body or answer takes.  It starts as zeros, and must not move while it has bytes. */
typedef struct Reservation
{
	dlist_node node;
	Budget budget;
	uint32 client;
	size_t bytes;
} Reservation;

extern bool budget_reserve(Reservation *reservation, Budget budget, uint32 client, size_t bytes);
extern void budget_release(Reservation *reservation);

#endif
