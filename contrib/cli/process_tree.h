/*
 * process_tree.h
 *	  Finds our descendants in /proc, and reads their counters.
 */
#ifndef CRABTEL_PROCESS_TREE_H
#define CRABTEL_PROCESS_TREE_H

#include "common.h"
#include "mark_filter.h"

typedef struct Process
{
	pid_t pid;
	pid_t parent;
	int stat_fd; /* a kept descriptor fails once the process is gone, whoever gets its pid */
	int status_fd;
	int looks; /* how often it has been read */

	char name[16];
	bool is_fork; /* it has not called exec, so it may share pages with its parent */
	bool ignores_children;
	int64_t faults;
	int64_t resident_pages;
	bool has_new_memory; /* since the look before */

	/* The first two include the children that it has waited for. */
	Micros user_time;
	Micros system_time;
	Micros own_time;

	/* tree_memory.c's, in bytes */
	int64_t anonymous;
	int64_t shared;
	int64_t file;
	int64_t high_water;
	int64_t discount; /* the part of "anonymous" that is counted for other processes */
	int64_t measured_faults;
	bool is_known;
	bool was_fork;
	MarkFilter filter;
	bool has_loaded; /* its program and libraries */

	/* process_names.c's */
	Micros counted_time;
	int counted_name; /* one more than its place */
} Process;

typedef struct ProcessTree
{
	pid_t outsider; /* a child of ours that does not count */
	int proc;
	int loadavg_fd;

	Process *processes;
	int count;

	/* The kernel's latest pid, at the last two looks */
	pid_t latest_pid;
	pid_t earlier_pid;
	bool can_trust_pids;
	Micros full_scan_due;

	/* Of processes that ended with nobody waiting for them */
	Micros unwaited_user_time;
	Micros unwaited_system_time;

	int64_t departed_file_allowance; /* the largest of those that have ended */
} ProcessTree;

extern void tree_open(ProcessTree *tree, pid_t root, pid_t outsider);
extern void tree_update(ProcessTree *tree);
extern Process *tree_find(const ProcessTree *tree, pid_t pid);
extern bool tree_read_file(const ProcessTree *tree, pid_t pid, const char *name, char *buffer,
						   size_t size);

#define foreach_process(process, tree)                                                             \
	for (Process *process = (tree)->processes; process < (tree)->processes + (tree)->count;        \
		 process++)

#endif
