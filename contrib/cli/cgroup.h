/*
 * cgroup.h
 *	  A memory cgroup for the command, where one can be made.
 */
#ifndef CRABTEL_CGROUP_H
#define CRABTEL_CGROUP_H

#include "common.h"

typedef struct Cgroup
{
	const struct Dialect *dialect; /* NULL if no memory controller was found */
	int home;					   /* the folder of the cgroup that we were started in, or -1 */

	/* The command's, if "folder" is not -1 */
	int parent;
	int folder;
	char name[48];
	bool has_moved_aside; /* we sit in a leaf of our own meanwhile */
	int stat_fd;
	int usage_fd;
	int peak_fd;
} Cgroup;

typedef struct CgroupMemory
{
	int64_t own;		 /* anonymous and shared memory */
	int64_t cache;		 /* of files */
	int64_t kernel;		 /* the rest */
	int64_t kernel_peak; /* of all together, or UNKNOWN */
} CgroupMemory;

extern void cgroup_find(Cgroup *cgroup);
extern bool cgroup_create(Cgroup *cgroup, const char *run_id);
extern pid_t cgroup_fork(Cgroup *cgroup);
extern void cgroup_remove(Cgroup *cgroup);

extern bool cgroup_read_memory(const Cgroup *cgroup, CgroupMemory *memory);
extern int64_t cgroup_oom_kills(const Cgroup *cgroup);
extern int64_t cgroup_memory_limit(const Cgroup *cgroup);

static inline bool
cgroup_is_used(const Cgroup *cgroup)
{
	return cgroup->folder >= 0;
}

#endif
