/*
 * cgroup.c
 *	  A memory cgroup for the command, where one can be made.
 *
 * It is made below our own, so every limit that applies to us applies to the command.
 * Only CRABTEL_CGROUP can name another parent.
 */
#include "cgroup.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/sched.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#define PREFIX "crabtel-"
#define STALE_AFTER_SECONDS 60

/* The names of things in one version of cgroups. */
typedef struct Dialect
{
	const char *usage, *peak, *limit, *events;
	const char *anonymous, *shared, *files; /* keys in memory.stat */
} Dialect;

static const Dialect version_1 = {
	"memory.usage_in_bytes",
	"memory.max_usage_in_bytes",
	"memory.limit_in_bytes",
	"memory.oom_control",
	"total_rss ",
	"total_shmem ",
	"total_cache ",
};
static const Dialect version_2 = {
	"memory.current", "memory.peak", "memory.max", "memory.events", "anon ", "shmem ", "file ",
};

static int
open_folder(int parent, const char *name)
{
	return openat(parent, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

static bool
has_file(int folder, const char *name)
{
	return faccessat(folder, name, F_OK, 0) == 0;
}

/* A container may see its own cgroup at the root of the mount, under the host's name for it. */
static int
open_home(const char *mount, const char *line)
{
	char *path = format("%s%.*s", mount, (int) strcspn(line, "\n"), line);
	int folder = open_folder(AT_FDCWD, path);

	free(path);
	if (folder < 0)
	{
		char members[16 * KIB];
		char *us = format("%d\n", getpid());

		folder = open_folder(AT_FDCWD, mount);
		if (!read_small_file(folder, "cgroup.procs", members, sizeof(members)) ||
			number_after(members, us) == UNKNOWN)
		{
			close(folder);
			folder = -1;
		}
		free(us);
	}
	return folder;
}

/* Find the cgroup that we are in. */
void
cgroup_find(Cgroup *cgroup)
{
	char groups[4 * KIB];
	const char *line;

	*cgroup = (Cgroup){.home = -1, .parent = -1, .folder = -1};
	read_small_file(AT_FDCWD, "/proc/self/cgroup", groups, sizeof(groups));
	if ((line = strstr(groups, ":memory:")) != NULL)
	{
		cgroup->dialect = &version_1;
		cgroup->home = open_home("/sys/fs/cgroup/memory", line + strlen(":memory:"));
	}
	else if ((line = strstr(groups, "0::")) != NULL)
	{
		cgroup->dialect = &version_2;
		cgroup->home = open_home("/sys/fs/cgroup", line + strlen("0::"));
	}
}

/* A wrapper that was killed has left its cgroup.  The kernel keeps one that has processes. */
static void
remove_stale(int parent)
{
	DIR *entries = fdopendir(open_folder(parent, "."));
	const struct dirent *entry;

	while (entries != NULL && (entry = readdir(entries)) != NULL)
	{
		struct stat status;

		if (strncmp(entry->d_name, PREFIX, strlen(PREFIX)) == 0 &&
			fstatat(parent, entry->d_name, &status, 0) == 0 &&
			status.st_ctime < time(NULL) - STALE_AFTER_SECONDS)
			unlinkat(parent, entry->d_name, AT_REMOVEDIR);
	}
	if (entries != NULL)
		closedir(entries);
}

/* Version 2 gives a controller only to the children of a cgroup that has no process itself. */
static void
move_aside(Cgroup *cgroup)
{
	char *leaf = format("%s-wrapper", cgroup->name);
	char *leaf_members = format("%s/cgroup.procs", leaf);
	char members[64];

	if (read_small_file(cgroup->parent, "cgroup.procs", members, sizeof(members)) &&
		strchr(members, '\n') == strrchr(members, '\n') && strtol(members, NULL, 10) == getpid() &&
		has_file(cgroup->parent, version_2.usage) && mkdirat(cgroup->parent, leaf, 0755) == 0)
	{
		cgroup->has_moved_aside = true;
		write_small_file(cgroup->parent, leaf_members, "0");
		write_small_file(cgroup->parent, "cgroup.subtree_control", "+memory");
	}
	free(leaf_members);
	free(leaf);
}

static void
move_back(Cgroup *cgroup)
{
	char *leaf = format("%s-wrapper", cgroup->name);

	write_small_file(cgroup->parent, "cgroup.subtree_control", "-memory");
	write_small_file(cgroup->parent, "cgroup.procs", "0");
	unlinkat(cgroup->parent, leaf, AT_REMOVEDIR);
	cgroup->has_moved_aside = false;
	free(leaf);
}

/* Runtimes size their heaps by the limit of their own cgroup, and may look no further up. */
static void
inherit_limit(const Cgroup *cgroup)
{
	char limit[32];

	if (read_small_file(cgroup->parent, cgroup->dialect->limit, limit, sizeof(limit)))
		write_small_file(cgroup->folder, cgroup->dialect->limit, limit);
}

bool
cgroup_create(Cgroup *cgroup, const char *run_id)
{
	const char *given = variable("CRABTEL_CGROUP");
	CgroupMemory memory;

	cgroup->parent = given ? open_folder(AT_FDCWD, given) : cgroup->home;
	snprintf(cgroup->name, sizeof(cgroup->name), PREFIX "%s", run_id);
	if (cgroup->dialect == NULL || !has_file(cgroup->parent, "cgroup.procs") ||
		mkdirat(cgroup->parent, cgroup->name, 0755) != 0)
		return false;

	remove_stale(cgroup->parent);
	cgroup->folder = open_folder(cgroup->parent, cgroup->name);
	if (!has_file(cgroup->folder, cgroup->dialect->usage) &&
		!write_small_file(cgroup->parent, "cgroup.subtree_control", "+memory"))
		move_aside(cgroup);

	cgroup->stat_fd = openat(cgroup->folder, "memory.stat", O_RDONLY | O_CLOEXEC);
	cgroup->usage_fd = openat(cgroup->folder, cgroup->dialect->usage, O_RDONLY | O_CLOEXEC);
	cgroup->peak_fd = openat(cgroup->folder, cgroup->dialect->peak, O_RDONLY | O_CLOEXEC);
	if (cgroup_read_memory(cgroup, &memory))
		inherit_limit(cgroup);
	else
		cgroup_remove(cgroup);
	return cgroup_is_used(cgroup);
}

/* The child says whether it got in by closing a pipe in silence. */
static pid_t
fork_and_join(const Cgroup *cgroup)
{
	/* A thread that moves itself takes no lock for which the kernel would pause. */
	const char *members = cgroup->dialect == &version_1 ? "tasks" : "cgroup.procs";
	char complaint;
	int ends[2];
	pid_t pid;

	if (pipe2(ends, O_CLOEXEC) != 0)
		return -1;
	pid = fork();
	if (pid == 0 && !write_small_file(cgroup->folder, members, "0"))
		_exit(write(ends[1], "!", 1) == 1 ? EXIT_SUCCESS : EXIT_FAILURE);

	close(ends[1]);
	if (pid > 0 && read(ends[0], &complaint, 1) == 1)
	{
		waitpid(pid, NULL, 0);
		pid = -1;
	}
	close(ends[0]);
	return pid;
}

/* As fork(), with the child in the cgroup.  If that fails, the cgroup is given up. */
pid_t
cgroup_fork(Cgroup *cgroup)
{
	struct clone_args into = {
		.flags = CLONE_INTO_CGROUP, .exit_signal = SIGCHLD, .cgroup = cgroup->folder};
	pid_t pid = -1;

	if (cgroup_is_used(cgroup) && cgroup->dialect == &version_2)
		pid = (pid_t) syscall(SYS_clone3, &into, sizeof(into));
	if (cgroup_is_used(cgroup) && pid < 0)
		pid = fork_and_join(cgroup);
	if (pid >= 0)
		return pid;

	cgroup_remove(cgroup);
	return fork();
}

/* What the command has left running goes where it would have been without us. */
static void
release_processes(const Cgroup *cgroup)
{
	char members[16 * KIB];
	char *rest = members;
	const char *pid;

	read_small_file(cgroup->folder, "cgroup.procs", members, sizeof(members));
	while ((pid = strsep(&rest, "\n")) != NULL && pid[0] != '\0')
	{
		if (!write_small_file(cgroup->home, "cgroup.procs", pid))
			write_small_file(cgroup->parent, "cgroup.procs", pid);
	}
}

void
cgroup_remove(Cgroup *cgroup)
{
	if (!cgroup_is_used(cgroup))
		return;
	if (cgroup->has_moved_aside)
		move_back(cgroup);
	for (int tries = 0; tries < 3 && unlinkat(cgroup->parent, cgroup->name, AT_REMOVEDIR) != 0;
		 tries++)
		release_processes(cgroup);
	close(cgroup->folder);
	cgroup->folder = -1;
}

static int64_t
number_in(int fd)
{
	char text[32];

	return reread(fd, text, sizeof(text)) ? strtoll(text, NULL, 10) : UNKNOWN;
}

bool
cgroup_read_memory(const Cgroup *cgroup, CgroupMemory *memory)
{
	char stat[8 * KIB];
	int64_t anonymous;
	int64_t shared;
	int64_t usage;

	memory->kernel_peak = number_in(cgroup->peak_fd);
	usage = number_in(cgroup->usage_fd);
	reread(cgroup->stat_fd, stat, sizeof(stat));
	anonymous = number_after(stat, cgroup->dialect->anonymous);
	shared = number_after(stat, cgroup->dialect->shared);

	memory->own = anonymous + Max(shared, 0);
	memory->cache = Max(number_after(stat, cgroup->dialect->files) - Max(shared, 0), 0);
	memory->kernel = Max(usage - memory->own - memory->cache, 0);
	return anonymous != UNKNOWN && usage != UNKNOWN;
}

/* So far, in the command's cgroup.  Without one it is in ours, or else on the whole machine. */
int64_t
cgroup_oom_kills(const Cgroup *cgroup)
{
	int folder = cgroup_is_used(cgroup) ? cgroup->folder : cgroup->home;
	char text[16 * KIB];

	if (folder < 0 || !read_small_file(folder, cgroup->dialect->events, text, sizeof(text)))
		read_small_file(AT_FDCWD, "/proc/vmstat", text, sizeof(text));
	return number_after(text, "oom_kill ");
}

/* The least limit of our cgroup and those above it, or the machine's memory. */
int64_t
cgroup_memory_limit(const Cgroup *cgroup)
{
	int64_t least = (int64_t) sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
	int folder = open_folder(cgroup->home, ".");

	while (folder >= 0 && has_file(folder, "cgroup.procs"))
	{
		int above = open_folder(folder, "..");
		char text[32];

		if (read_small_file(folder, cgroup->dialect->limit, text, sizeof(text)) && text[0] != 'm')
			least = Min(least, strtoll(text, NULL, 10));
		close(folder);
		folder = above;
	}
	close(folder);
	return least;
}
