/*
 * foreign_table.h
 *	  The parts of the foreign-data wrappers behind sandbox_metrics and metric_samples.
 */
#ifndef CRABTEL_FOREIGN_TABLE_H
#define CRABTEL_FOREIGN_TABLE_H

#include "foreign/fdwapi.h"

/* A plan has one of these in fdw_private for each expression in fdw_exprs. */
typedef enum Bound
{
	BOUND_NONE,
	BOUND_WORKSPACE,
	BOUND_SOURCE,
	BOUND_KEY,	   /* a sandbox, or the name of a metric */
	BOUND_ANY_KEY, /* an array */
	BOUND_FROM,
	BOUND_BEFORE,
	BOUND_THROUGH,
	BOUND_AT,
} Bound;

/* A NULL stands for any. */
typedef struct Bounds
{
	const text *workspace;
	const text *source;
	List *keys; /* of text; NIL if no row can match */
	TimestampTz from;
	TimestampTz through;
} Bounds;

extern List *bounds_prepare(ForeignScanState *node);
extern Bounds bounds_evaluate(ForeignScanState *node, List *prepared);
extern void foreign_plan_install(FdwRoutine *routine);
extern void foreign_scan_install(FdwRoutine *routine);

#endif
