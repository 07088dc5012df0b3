/*
 * process_tree.c
 *	  Finds our descendants in /proc, and reads their counters.
 *
 * Not every kernel lists a process's children, and reading all of /proc costs too
 * much to do often.  But /proc/loadavg has the latest pid, so only the pids given out
 * since the last look need trying.  A rare full scan makes up for any that this misses.
 */
#include "process_tree.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>

#define PF_FORKNOEXEC 0x40

/* For more, listing /proc is cheaper than trying each. */
#define MAX_TRIED_PIDS 100

#define MIN_FULL_SCAN_GAP (2 * SECOND)
#define FULL_SCAN_COST_RATIO 1000

/* Of /proc/PID/stat, as proc(5) numbers them. */
typedef enum StatField
{
	STAT_PARENT = 4,
	STAT_FLAGS = 9,
	STAT_MINOR_FAULTS = 10,
	STAT_USER_TIME = 14,
	STAT_SYSTEM_TIME = 15,
	STAT_CHILD_USER_TIME = 16,
	STAT_CHILD_SYSTEM_TIME = 17,
	STAT_RESIDENT_PAGES = 24,
	STAT_IGNORED_SIGNALS = 33,
	STAT_EXIT_SIGNAL = 38,
} StatField;

static int
open_file(const ProcessTree *tree, pid_t pid, const char *name)
{
	char path[64];

	snprintf(path, sizeof(path), "%d/%s", pid, name);
	return openat(tree->proc, path, O_RDONLY | O_CLOEXEC);
}

bool
tree_read_file(const ProcessTree *tree, pid_t pid, const char *name, char *buffer, size_t size)
{
	int fd = open_file(tree, pid, name);
	bool is_read = reread(fd, buffer, size);

	close(fd);
	return is_read;
}

/* Returns false if it is gone, or is only a thread. */
static bool
read_stat(Process *process)
{
	Micros tick = SECOND / sysconf(_SC_CLK_TCK);
	int64_t fields[STAT_EXIT_SIGNAL + 1];
	char text[1024];
	const char *name;
	char *rest;

	/* A name may have any character, so its end is the last bracket. */
	if (!reread(process->stat_fd, text, sizeof(text)) || (name = strchr(text, '(')) == NULL ||
		(rest = strrchr(text, ')')) == NULL || strlen(rest) < strlen(") S "))
		return false;
	snprintf(process->name, sizeof(process->name), "%.*s", (int) (rest - name - 1), name + 1);

	rest += strlen(") S");
	for (int i = STAT_PARENT; i <= STAT_EXIT_SIGNAL; i++)
		fields[i] = strtoll(rest, &rest, 10);
	if (fields[STAT_EXIT_SIGNAL] < 0 || fields[STAT_PARENT] == 0)
		return false;

	process->looks++;
	process->parent = (pid_t) fields[STAT_PARENT];
	process->is_fork = fields[STAT_FLAGS] & PF_FORKNOEXEC;
	process->ignores_children = fields[STAT_IGNORED_SIGNALS] >> (SIGCHLD - 1) & 1;
	process->has_new_memory = process->faults != fields[STAT_MINOR_FAULTS] ||
							  process->resident_pages != fields[STAT_RESIDENT_PAGES];
	process->faults = fields[STAT_MINOR_FAULTS];
	process->resident_pages = fields[STAT_RESIDENT_PAGES];
	process->own_time = (fields[STAT_USER_TIME] + fields[STAT_SYSTEM_TIME]) * tick;
	process->user_time = (fields[STAT_USER_TIME] + fields[STAT_CHILD_USER_TIME]) * tick;
	process->system_time = (fields[STAT_SYSTEM_TIME] + fields[STAT_CHILD_SYSTEM_TIME]) * tick;
	return true;
}

Process *
tree_find(const ProcessTree *tree, pid_t pid)
{
	foreach_process(process, tree)
	{
		if (process->pid == pid)
			return process;
	}
	return NULL;
}

/* Add it, if it is a child of ours or of a process in the tree. */
static bool
try_pid(ProcessTree *tree, pid_t pid)
{
	Process process = {.pid = pid};

	if (pid == tree->outsider || tree_find(tree, pid) != NULL ||
		(process.stat_fd = open_file(tree, pid, "stat")) < 0)
		return false;
	if (!read_stat(&process) ||
		(process.parent != getpid() && tree_find(tree, process.parent) == NULL))
	{
		close(process.stat_fd);
		return false;
	}

	process.status_fd = open_file(tree, pid, "status");
	tree->processes = resize(tree->processes, tree->count + 1, sizeof(Process));
	tree->processes[tree->count++] = process;
	return true;
}

/* Try those of the machine's processes whose pids are in a range, which may wrap around. */
static int
scan(ProcessTree *tree, pid_t after, pid_t through)
{
	DIR *entries = opendir("/proc");
	const struct dirent *entry;
	int added = 0;

	while (entries != NULL && (entry = readdir(entries)) != NULL)
	{
		pid_t pid = (pid_t) strtol(entry->d_name, NULL, 10);

		if (pid > 0 &&
			(after < through ? pid > after && pid <= through : pid > after || pid <= through))
			added += try_pid(tree, pid);
	}
	if (entries != NULL)
		closedir(entries);
	return added;
}

static void
scan_all(ProcessTree *tree)
{
	Micros before = own_cpu_time();
	Micros cost;

	/* Once pids have wrapped around, a child may be listed before its parent. */
	while (scan(tree, 0, INT32_MAX) > 0 && tree->can_trust_pids)
		;
	cost = own_cpu_time() - before;
	tree->full_scan_due = monotonic_time() + Max(MIN_FULL_SCAN_GAP, cost * FULL_SCAN_COST_RATIO);
}

static pid_t
read_latest_pid(const ProcessTree *tree)
{
	char text[128];
	const char *last_word =
		reread(tree->loadavg_fd, text, sizeof(text)) ? strrchr(text, ' ') : NULL;

	return last_word ? (pid_t) strtol(last_word, NULL, 10) : 0;
}

/* A pid is given out a moment before it shows in /proc, so each is tried at two looks. */
static void
find_new_processes(ProcessTree *tree)
{
	pid_t after = tree->earlier_pid;
	pid_t latest = read_latest_pid(tree);

	tree->earlier_pid = tree->latest_pid;
	tree->latest_pid = latest;
	if (latest >= after && latest - after <= MAX_TRIED_PIDS)
	{
		for (pid_t pid = after + 1; pid <= latest; pid++)
			try_pid(tree, pid);
	}
	else
		scan(tree, after, latest);

	if (!tree->can_trust_pids || monotonic_time() >= tree->full_scan_due)
		scan_all(tree);
}

void
tree_open(ProcessTree *tree, pid_t root, pid_t outsider)
{
	*tree = (ProcessTree){
		.processes = resize(NULL, 1, sizeof(Process)),
		.outsider = outsider,
		.proc = open("/proc", O_RDONLY | O_DIRECTORY | O_CLOEXEC),
		.loadavg_fd = open("/proc/loadavg", O_RDONLY | O_CLOEXEC),
		.latest_pid = root - 1,
		.earlier_pid = root - 1,
		.full_scan_due = monotonic_time() + MIN_FULL_SCAN_GAP,
	};

	/* Some sandboxes make that file up. */
	tree->can_trust_pids =
		labs((long) read_latest_pid(tree) - root) < 1000 && read_latest_pid(tree) > 0;
}

static void
forget(ProcessTree *tree, Process *gone)
{
	const Process *parent = tree_find(tree, gone->parent);

	if (parent != NULL && parent->ignores_children)
	{
		tree->unwaited_user_time += gone->user_time;
		tree->unwaited_system_time += gone->system_time;
	}
	tree->departed_file_allowance =
		Max(tree->departed_file_allowance, filter_allowance(&gone->filter));
	close(gone->stat_fd);
	close(gone->status_fd);
	tree->count--;
	memmove(gone, gone + 1, (tree->processes + tree->count - gone) * sizeof(Process));
}

/* Parents are read first, so a child that is waited for meanwhile cannot count twice. */
void
tree_update(ProcessTree *tree)
{
	for (int i = 0; i < tree->count;)
	{
		if (read_stat(&tree->processes[i]))
			i++;
		else
			forget(tree, &tree->processes[i]);
	}
	find_new_processes(tree);
}
