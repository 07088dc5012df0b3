/*
 * tree_memory.h
 *	  The memory of a process tree, from /proc, with shared pages counted once.
 */
#ifndef CRABTEL_TREE_MEMORY_H
#define CRABTEL_TREE_MEMORY_H

#include "process_tree.h"

/* Zero it to begin. */
typedef struct TreeMemory
{
	int64_t current;
	int64_t spike;			/* the most since the look before, as far as marks tell */
	int64_t file_allowance; /* the largest of any process, alive or not */

	int64_t measured_shared;
	int measured_count;
	Micros measurement_due;
} TreeMemory;

extern Micros tree_memory_update(TreeMemory *memory, ProcessTree *tree);
extern void process_read_memory(Process *process);

static inline int64_t
process_memory(const Process *process)
{
	return Max(process->anonymous - process->discount, 0);
}

#endif
