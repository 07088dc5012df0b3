/*
 * lives.c
 *	  Takes a report through a workspace's lives and samples, here or in the warehouse.
 *
 * The caller has checked the workspace.
 */
#include "postgres.h"

#include "access/xact.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "pg/access.h"
#include "query/usage/lives.h"
#include "storage/ledger/ledgers.h"
#include "storage/metrics/window.h"
#include "warehouse/fleet_ledgers.h"
#include "warehouse/summaries.h"

/* Reading one sandbox's samples costs as much as passing over those of about so many. */
#define SEEK_COST 10
#define MIN_SEEKS 50

typedef struct Lives
{
	const Survey *survey;
	const UsageQuery *query;
	MemoryContext scratch;
	const text *sandbox; /* whose life is being worked out */

	/* Either these two, or the third */
	Ledgers *ledgers;
	WindowScan *windows;
	FleetLedgers *fleet;
} Lives;

static TimestampTz
last_sample(void *arg, TimestampTz after, TimestampTz before)
{
	const Lives *lives = arg;

	if (lives->fleet != NULL)
		return fleet_last_sample(lives->fleet, lives->sandbox, after, before);
	return windows_last_sample(lives->windows, lives->query->workspace, lives->sandbox, after,
							   before);
}

static Life
work_out(Lives *lives, const text *sandbox, const Changes *changes)
{
	lives->sandbox = sandbox;
	return life_of(changes, &(Signs){GetCurrentStatementStartTimestamp(), last_sample, lives});
}

static void
take_ledger(void *arg, const text *sandbox, const Changes *changes)
{
	Lives *lives = arg;
	Life life = work_out(lives, sandbox, changes);

	lives->survey->take_life(lives->query->arg, sandbox, &life);
}

static Changes
find_changes(const Lives *lives, const text *sandbox)
{
	return lives->fleet ? fleet_ledger(lives->fleet, sandbox)
						: ledgers_find(lives->ledgers, lives->query->workspace, sandbox);
}

static Life *
find_life(void *arg, const text *sandbox)
{
	Lives *lives = arg;
	MemoryContext caller;
	Changes changes;
	Life life;

	MemoryContextReset(lives->scratch);
	caller = MemoryContextSwitchTo(lives->scratch);
	changes = find_changes(lives, sandbox);
	life = work_out(lives, sandbox, &changes);
	MemoryContextSwitchTo(caller);
	return life_copy_spells(&life);
}

static void
take_one_ledger(Lives *lives)
{
	Changes changes = find_changes(lives, lives->query->sandbox);

	take_ledger(lives, lives->query->sandbox, &changes);
}

static void
survey_fleet(Lives *lives)
{
	const UsageQuery *query = lives->query;

	lives->fleet = fleet_ledgers_fetch(query->workspace, query->since, query->until);
	if (query->sandbox != NULL)
		take_one_ledger(lives);
	else
		fleet_ledgers_walk(lives->fleet, take_ledger, lives);
	usage_add_up_warehouse(query);
}

static void
survey_here(Lives *lives)
{
	UsageQuery query = *lives->query;
	List *sampled;
	int64 count = 0;
	ListCell *cell;

	lives->ledgers = ledgers_open(GetActiveSnapshot());
	lives->windows = windows_open(GetActiveSnapshot());
	if (query.sandbox != NULL)
		take_one_ledger(lives);
	else
		count = ledgers_walk(lives->ledgers, query.workspace, query.since, query.until, take_ledger,
							 lives);

	if (lives->survey->wants_measured || query.sandbox != NULL ||
		!ledgers_list_sampled(lives->ledgers, query.workspace, query.since,
							  MIN_SEEKS + count / SEEK_COST, &sampled))
		sampled = list_make1((void *) query.sandbox);
	foreach(cell, sampled)
	{
		query.sandbox = lfirst(cell);
		usage_add_up(&query);
	}

	windows_close(lives->windows);
	ledgers_close(lives->ledgers);
}

void
survey_lives(const Survey *survey)
{
	Caller caller;
	Lives lives = {.survey = survey, .query = survey->query};

	if (survey->query->since >= survey->query->until)
		return;

	caller = begin_as_owner();
	lives.scratch =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel life", ALLOCSET_DEFAULT_SIZES);
	survey->query->find_life = find_life;
	survey->query->finder_arg = &lives;
	(survey->is_fleet ? survey_fleet : survey_here)(&lives);
	survey->query->finder_arg = NULL;
	end_as_owner(caller);
}
