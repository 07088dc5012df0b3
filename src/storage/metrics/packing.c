/*
 * packing.c
 *	  Moves a window's chunks on: from hot to packed, and from packed to sealed.
 *
 * The chunks that one snapshot sees are replaced by one, in one transaction.  A
 * chunk that commits meanwhile is neither read nor deleted, and waits for next time.
 * The caller keeps any other packer away.
 */
#include "postgres.h"

#include "access/xact.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "storage/ledger/ledgers.h"
#include "storage/ledger/life.h"
#include "storage/metrics/packing.h"
#include "storage/metrics/window.h"

static const char *
merge_window(WindowScan *scan, ChunkWriter *writer, const Window *window)
{
	bool is_closed = window->hour + USECS_PER_HOUR <= GetCurrentTransactionStartTimestamp();
	TimestampTz stored_at = DT_NOEND;
	Points points = {0};
	const char *problem = window_points(scan, window, &points);
	ListCell *cell;

	if (problem != NULL || points.count == 0)
		return problem;

	foreach(cell, window->chunks)
	{
		const Chunk *chunk = lfirst(cell);

		if (chunk->tier == TIER_SEALED)
			continue;
		stored_at = Min(stored_at, chunk->stored_at);
		chunk_delete(writer, chunk, GetActiveSnapshot());
	}
	chunk_add_block(writer, is_closed ? TIER_PACKED : TIER_HOT, window, stored_at, points.items,
					points.count);
	return NULL;
}

/* A summary cannot be cut later, so an hour gets one for each spell of the sandbox's life. */
typedef struct Sealing
{
	Life life;
	List *summaries;
} Sealing;

static TimestampTz
end_of_part(void *sealing, TimestampTz ts)
{
	return life_at(&((Sealing *) sealing)->life, ts)->end;
}

static void
append_slice(void *arg, const Summary *slice)
{
	Sealing *sealing = arg;

	if (sealing->summaries == NIL ||
		slice->first_ts >= end_of_part(sealing, ((Summary *) llast(sealing->summaries))->first_ts))
		sealing->summaries = lappend(sealing->summaries, palloc0(sizeof(Summary)));
	summary_append(llast(sealing->summaries), slice);
}

static const char *
seal_window(WindowScan *scan, Ledgers *ledgers, ChunkWriter *writer, const Window *window)
{
	Changes changes = ledgers_find(ledgers, window->workspace, window->sandbox);
	Sealing sealing = {life_of(&changes, NULL), NIL};
	SliceReader reader = {end_of_part, append_slice, &sealing, .wants_counters = true};
	const char *problem = window_slices(scan, window, &reader);
	ListCell *cell;

	/* A damaged summary can be made anew, as long as the block is there. */
	if (problem != NULL)
		problem = window_slices_from_rows(scan, window, &reader);
	if (problem != NULL)
		return problem;

	/* A hot chunk has come since the hour was chosen, and may have yet to be shipped. */
	foreach(cell, window->chunks)
	{
		if (((const Chunk *) lfirst(cell))->tier == TIER_HOT)
			return NULL;
	}
	foreach(cell, window->chunks)
		chunk_delete(writer, lfirst(cell), GetActiveSnapshot());
	foreach(cell, sealing.summaries)
		chunk_add_sealed(writer, window, lfirst(cell));
	return NULL;
}

/* The windows need only their keys.  A damaged one is left as it is; returns how many were. */
int
pack_windows(List *windows, Packing packing)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch = AllocSetContextCreate(caller, "crabtel window", ALLOCSET_DEFAULT_SIZES);
	ChunkWriter writer = {.memory = caller};
	WindowScan *scan;
	Ledgers *ledgers;
	int damaged = 0;
	ListCell *cell;

	CommandCounterIncrement();
	PushActiveSnapshot(GetTransactionSnapshot());
	scan = windows_open(GetActiveSnapshot());
	ledgers = ledgers_open(GetActiveSnapshot());

	MemoryContextSwitchTo(scratch);
	foreach(cell, windows)
	{
		const Window *key = lfirst(cell);
		const char *problem = NULL;
		Window window;

		windows_seek(scan, (WindowFilter){key->workspace, key->sandbox, key->hour, key->hour});
		if (windows_next(scan, &window))
			problem = packing == PACKING_SEAL ? seal_window(scan, ledgers, &writer, &window)
											  : merge_window(scan, &writer, &window);
		if (problem != NULL && damaged++ == 0)
			window_report_damage(WARNING, key, problem);
		MemoryContextReset(scratch);
	}
	MemoryContextSwitchTo(caller);

	ledgers_close(ledgers);
	windows_close(scan);
	chunk_writer_close(&writer);
	PopActiveSnapshot();
	MemoryContextDelete(scratch);
	return damaged;
}
