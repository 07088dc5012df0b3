/*
 * row_batch.h
 *	  Rows as the warehouse takes them, each with the key by which it is known there.
 */
#ifndef CRABTEL_ROW_BATCH_H
#define CRABTEL_ROW_BATCH_H

#include "access/tupdesc.h"
#include "lib/stringinfo.h"
#include "nodes/bitmapset.h"
#include "nodes/pg_list.h"
#include "utils/hsearch.h"

#include "base/span.h"

/* The columns that every store begins with. */
#define COLUMN_TS 0
#define COLUMN_IDENTITY 2

typedef struct RowBatch
{
	MemoryContext memory;
	StringInfoData bytes;
	HTAB *keys;
	List *rows;
	bool has_text_identity; /* a sandbox; else it is a log's stored_at */
	int64 sent_rows;
} RowBatch;

extern void row_batch_init(RowBatch *row_batch);
extern void row_batch_add(RowBatch *row_batch, TupleDesc type, const Datum *values,
						  const bool *nulls, HTAB *ids_in_page);
extern bool row_batch_leave_out(RowBatch *row_batch, Span present_keys);
extern void row_batch_write_keys(const RowBatch *row_batch, StringInfo out);
extern bool row_batch_place(RowBatch *row_batch, Span shards, int shard_count);
extern Span row_batch_next_insert(RowBatch *row_batch, int shard);
extern Bitmapset *row_batch_unserved_shards(const RowBatch *row_batch);

#endif
