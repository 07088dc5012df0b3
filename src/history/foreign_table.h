/*
 * foreign_table.h
 *	  The parts of the foreign-data wrapper that shows pieces as sandbox_metrics.
 */
#ifndef CRABTEL_FOREIGN_TABLE_H
#define CRABTEL_FOREIGN_TABLE_H

#include "foreign/fdwapi.h"

/* A plan has one of these in fdw_private for each expression in fdw_exprs. */
typedef enum Bound
{
	BOUND_NONE,
	BOUND_WORKSPACE,
	BOUND_SANDBOX,
	BOUND_ANY_SANDBOX, /* an array */
	BOUND_FROM,
	BOUND_BEFORE,
	BOUND_THROUGH,
	BOUND_AT,
} Bound;

extern void foreign_plan_install(FdwRoutine *routine);
extern void foreign_scan_install(FdwRoutine *routine);

#endif
