/*
 * process_names.h
 *	  What the processes of each name have used.  Never their arguments.
 */
#ifndef CRABTEL_PROCESS_NAMES_H
#define CRABTEL_PROCESS_NAMES_H

#include "process_tree.h"

#define MAX_NAMES 1000
#define MAX_REPORTED_NAMES 20

typedef struct NameUsage
{
	char name[16];
	int processes;
	int64_t memory;
	int64_t peak_memory; /* of all of that name at one time */
	Micros cpu_time;
} NameUsage;

/* Zero it to begin. */
typedef struct ProcessNames
{
	NameUsage names[MAX_NAMES];
	int count;
} ProcessNames;

extern void names_update(ProcessNames *names, ProcessTree *tree);
extern int names_top(const ProcessNames *names, const NameUsage **top);

#endif
