/*
 * outbox.h
 *	  Samples and faults on their way into the database.
 */
#ifndef CRABTEL_OUTBOX_H
#define CRABTEL_OUTBOX_H

#include "lib/ilist.h"

#include "base/fault.h"
#include "probe/sample.h"

/* One per lease.  Zero it and set "lease_id". */
typedef struct Outbox
{
	const char *lease_id;
	bool feeds_runs;

	List *samples;
	int in_lease_ring;	  /* this many of the oldest wait only for the lease's runs */
	Fault fault;		  /* why the latest try failed, if it did */
	bool fault_is_stored; /* lease_status agrees with "fault" */
	bool claimed;		  /* the transaction under way has locked the lease */
	bool runs_claimed;	  /* and all its open runs */
	bool troubled;		  /* its latest transaction failed, so it stays out of batches */
	bool queued;
	dlist_node node;
} Outbox;

extern void outbox_add_sample(Outbox *outbox, const Sample *sample, bool urgent);
extern void outbox_set_fault(Outbox *outbox, const Fault *fault);
extern void outbox_discard(Outbox *outbox);
extern void outboxes_deliver(void);

#endif
