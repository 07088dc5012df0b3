/*
 * maintenance.h
 *	  rollup() and expire(), as short steps that each can commit.
 */
#ifndef CRABTEL_MAINTENANCE_H
#define CRABTEL_MAINTENANCE_H

#include "datatype/timestamp.h"

#include "base/id_table.h"

typedef enum Task
{
	TASK_ROLLUP,
	TASK_EXPIRE,
	TASK_COUNT,
} Task;

/* How far a task has come.  Set only the first two. */
typedef struct Progress
{
	Task task;
	bool is_keeper;

	bool is_done;
	int stage;
	int store; /* of a stage that walks the stores */
	int64 damaged;

	/* Within the stage: the last that was done, or no workspace */
	Id workspace;
	TimestampTz hour;
	Id key; /* a sandbox, or a source */
} Progress;

extern const char *const task_names[];

extern bool maintenance_lock(bool wait);
extern void maintenance_step(Progress *progress);
extern void maintenance_skip_stage(Progress *progress);

#endif
