/*
 * child.h
 *	  Runs the command as if we were not there.
 */
#ifndef CRABTEL_CHILD_H
#define CRABTEL_CHILD_H

#include <signal.h>

#include "cgroup.h"

typedef struct Child
{
	pid_t pid;
	pid_t witness; /* a process of ours, which is not part of the command */
	int witness_socket;

	bool has_ended;
	int status;		  /* as wait() gives it */
	int killed_count; /* of the processes that we reaped, those that SIGKILL ended */
	bool is_stopped;
	int pending_stop; /* a signal that asked the job to stop, or 0 */
} Child;

extern void signals_hold(void);
extern int signals_take_fatal(Micros wait);
extern void signals_die_of(int signal);

extern void child_start(Child *child, char **command, Cgroup *cgroup);
extern void child_wait(Child *child, Micros longest);
extern int child_exit_code(const Child *child);

#endif
