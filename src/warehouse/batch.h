/*
 * batch.h
 *	  Some rows of one store, on their way to the warehouse.
 */
#ifndef CRABTEL_BATCH_H
#define CRABTEL_BATCH_H

#include "lib/stringinfo.h"
#include "nodes/pg_list.h"
#include "utils/hsearch.h"

#include "base/span.h"

typedef struct Batch
{
	MemoryContext memory; /* holds all this */
	const char *store;
	const char *keys_query; /* NULL if there is nothing to ask first */
	const char *insert_query;
	bool leaves_more; /* of this store, to be shipped at once */

	StringInfoData bytes;
	HTAB *keys;
	List *rows;	  /* of BatchRow */
	List *pages;  /* of Slice */
	List *ranges; /* of Range, as they will be once this is shipped */
	int64 sent_rows;
} Batch;

/* These two run in transactions.  A batch with no ranges is empty. */
extern void batch_read(Batch *batch);
extern void batch_record(const Batch *batch);

extern bool batch_leave_out(Batch *batch, Span present_keys);
extern Span batch_next_insert(Batch *batch);

#endif
