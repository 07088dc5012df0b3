/*
 * shipment.h
 *	  Some rows of one store, on their way to the warehouse.
 */
#ifndef CRABTEL_SHIPMENT_H
#define CRABTEL_SHIPMENT_H

#include "warehouse/row_batch.h"

typedef struct Shipment
{
	MemoryContext memory; /* holds all this */
	const char *store;
	bool is_for_shards; /* their own tables, rather than a Distributed one */
	const char *sharding_key;
	const char *keys_query; /* NULL if there is nothing to ask first */
	const char *insert_query;
	bool leaves_more; /* of this store, to be shipped at once */

	RowBatch row_batch;
	List *pages;  /* of Bounds */
	List *ranges; /* of Range, as they will be once this is shipped */
} Shipment;

/* These two run in transactions.  A shipment with no ranges is empty. */
extern void shipment_read(Shipment *shipment);
extern void shipment_record(const Shipment *shipment);

#endif
