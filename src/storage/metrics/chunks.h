/*
 * chunks.h
 *	  The three tables behind sandbox_metrics, read and written an hour at a time.
 */
#ifndef CRABTEL_CHUNKS_H
#define CRABTEL_CHUNKS_H

#include "fmgr.h"
#include "nodes/pg_list.h"
#include "storage/itemptr.h"
#include "utils/snapshot.h"

#include "base/span.h"
#include "pg/inserter.h"
#include "storage/metrics/summary.h"

typedef enum Tier
{
	TIER_HOT,	 /* a block that rollup() has yet to merge */
	TIER_PACKED, /* a block, and its summary */
	TIER_SEALED, /* the summary of a block that has expired */
	TIER_COUNT,
} Tier;

typedef struct Chunk
{
	Tier tier;
	ItemPointerData tid;
	TimestampTz stored_at; /* of two rows at one instant, the first stored counts */
	const bytea *summary;
} Chunk;

/* All that is stored of one sandbox in one hour. */
typedef struct Window
{
	const text *workspace;
	const text *sandbox;
	TimestampTz hour;
	List *chunks;
} Window;

/* An id may be NULL, for any. */
typedef struct WindowFilter
{
	const text *workspace;
	const text *sandbox;
	TimestampTz first_hour;
	TimestampTz last_hour;
} WindowFilter;

typedef struct WindowScan WindowScan;

extern WindowScan *windows_open(Snapshot snapshot);
extern void windows_seek(WindowScan *scan, WindowFilter filter);
extern bool windows_next(WindowScan *scan, Window *window);
extern bool windows_last_hour(WindowScan *scan, WindowFilter filter, TimestampTz *hour);
extern bytea *windows_fetch_block(WindowScan *scan, const Chunk *chunk);
extern void windows_close(WindowScan *scan);

/* Set only "memory". */
typedef struct ChunkWriter
{
	MemoryContext memory;
	Inserter *inserters[TIER_COUNT];
} ChunkWriter;

extern void chunk_add_block(ChunkWriter *writer, Tier tier, const Window *window,
							TimestampTz stored_at, const Point *points, int count);
extern void chunk_add_sealed(ChunkWriter *writer, const Window *window, const Summary *summary);
extern void chunk_delete(ChunkWriter *writer, const Chunk *chunk, Snapshot snapshot);
extern void chunk_writer_close(ChunkWriter *writer);

/* As the indexes order them. */
static inline int
compare_windows(const Window *a, const Window *b)
{
	int order = compare_ids(a->workspace, b->workspace);

	if (order == 0)
		order = (a->hour > b->hour) - (a->hour < b->hour);
	return order != 0 ? order : compare_ids(a->sandbox, b->sandbox);
}

#endif
