/*
 * meter.c
 *	  Measures the command's whole process tree, look by look.
 *
 * Memory is anonymous and shared memory; file cache is left out, mapped or not.  A
 * cgroup counts that for us, and otherwise /proc is added up.  CPU time and traffic are
 * the kernel's totals for the children that were waited for, and those still alive.
 */
#include "meter.h"

#include <sched.h>
#include <sys/wait.h>

/* So that a spike of 50 ms is seen, even if one look comes late. */
#define LOOK_INTERVAL (20 * MILLISECOND)

/* With a cgroup, the tree is only wanted for the CPU series. */
#define TREE_LOOK_INTERVAL (125 * MILLISECOND)

/* Looks take one part in so many of a core.  They become rarer if a large tree makes them dear. */
#define LOOK_COST_RATIO 200
#define MAX_SAVED_TIME (2 * SECOND)

/* More than this from one look to the next is memory of the command's that is just being freed. */
#define MAX_KERNEL_GROWTH (2 * MIB)

#define BLOCK_BYTES 512

/* "method" is cgroup, proc, or NULL for the better one.  Returns false if it cannot be had. */
bool
meter_prepare(Meter *meter, const char *run_id, const char *method)
{
	cgroup_find(&meter->cgroup);
	if (method != NULL && strcmp(method, "proc") == 0)
		return true;
	return cgroup_create(&meter->cgroup, run_id) || method == NULL;
}

void
meter_start(Meter *meter, char **command)
{
	cpu_set_t cpus;

	getrusage(RUSAGE_CHILDREN, &meter->inherited);
	meter->started_at = monotonic_time();
	child_start(&meter->child, command, &meter->cgroup);

	meter->profile = (Profile){
		.method = cgroup_is_used(&meter->cgroup) ? "cgroup" : "proc",
		.oom_kills = UNKNOWN,
		.cpus = sched_getaffinity(0, sizeof(cpus), &cpus) == 0 ? CPU_COUNT(&cpus) : UNKNOWN,
		.memory_limit = cgroup_memory_limit(&meter->cgroup),
	};
	meter->earlier_oom_kills =
		cgroup_is_used(&meter->cgroup) ? 0 : cgroup_oom_kills(&meter->cgroup);
	meter->high_water = meter->inherited.ru_maxrss * KIB;
	meter->look_due = meter->started_at - MAX_SAVED_TIME;
	tree_open(&meter->tree, meter->child.pid, meter->child.witness);
}

static Micros
time_between(struct timeval earlier, struct timeval later)
{
	return (later.tv_sec - earlier.tv_sec) * SECOND + later.tv_usec - earlier.tv_usec;
}

static void
count_cpu_and_traffic(Meter *meter, const struct rusage *waited)
{
	Profile *profile = &meter->profile;

	profile->user_time =
		time_between(meter->inherited.ru_utime, waited->ru_utime) + meter->tree.unwaited_user_time;
	profile->system_time = time_between(meter->inherited.ru_stime, waited->ru_stime) +
						   meter->tree.unwaited_system_time;
	profile->read_bytes = (waited->ru_inblock - meter->inherited.ru_inblock) * BLOCK_BYTES;
	profile->written_bytes = (waited->ru_oublock - meter->inherited.ru_oublock) * BLOCK_BYTES;
	foreach_process(process, &meter->tree)
	{
		profile->user_time += process->user_time;
		profile->system_time += process->system_time;
	}
}

/* A mark that has risen tells of a peak since the look before.  Returns that, or 0. */
static int64_t
peak_from_mark(Meter *meter, int64_t mark, int64_t file_allowance)
{
	if (mark <= meter->high_water)
		return 0;
	meter->high_water = mark;
	return mark - file_allowance;
}

/* Returns the CPU time that has a budget of its own. */
static Micros
look(Meter *meter)
{
	bool has_cgroup = cgroup_is_used(&meter->cgroup);
	Micros now = monotonic_time();
	Micros budgeted = 0;
	CgroupMemory counted = {0};
	struct rusage waited;
	int64_t memory;
	int64_t spike;

	getrusage(RUSAGE_CHILDREN, &waited);
	if (!has_cgroup || meter->names != NULL || now >= meter->tree_look_due ||
		meter->child.has_ended)
	{
		meter->tree_look_due = now + TREE_LOOK_INTERVAL;
		tree_update(&meter->tree);
		count_cpu_and_traffic(meter, &waited);
	}
	if (!has_cgroup || meter->names != NULL)
		budgeted = tree_memory_update(&meter->tree_memory, &meter->tree);
	if (meter->names != NULL)
		names_update(meter->names, &meter->tree);

	if (has_cgroup)
	{
		cgroup_read_memory(&meter->cgroup, &counted);
		meter->kernel_memory = Min(counted.kernel, meter->kernel_memory + MAX_KERNEL_GROWTH);
		filter_observe(&meter->cache_filter, counted.cache + meter->kernel_memory);
		memory = Max(counted.own, 0);
		spike = peak_from_mark(meter, counted.kernel_peak, filter_allowance(&meter->cache_filter));
	}
	else
	{
		memory = meter->tree_memory.current;
		spike = peak_from_mark(meter, waited.ru_maxrss * KIB, meter->tree_memory.file_allowance);
		spike = Max(spike, meter->tree_memory.spike);
	}

	if (!meter->child.has_ended)
		meter->profile.wall_time = now - meter->started_at;
	meter->profile.peak_memory = Max(meter->profile.peak_memory, Max(memory, spike));
	series_add(&meter->series, meter->profile.wall_time, memory, Max(memory, spike),
			   meter->profile.user_time + meter->profile.system_time);
	return budgeted;
}

/* Returns at the deadline, or once the command has ended. */
void
meter_run_until(Meter *meter, Micros deadline)
{
	Micros next_look = Max(meter->look_due, monotonic_time() + LOOK_INTERVAL);
	Micros spent = own_cpu_time();

	while (!meter->child.has_ended && monotonic_time() < deadline)
	{
		Micros now = monotonic_time();

		if (now < next_look)
		{
			child_wait(&meter->child, next_look - now);
			continue;
		}

		/* Waking up is part of the cost. */
		spent += look(meter);
		meter->look_due =
			Max(meter->look_due, now - MAX_SAVED_TIME) + (own_cpu_time() - spent) * LOOK_COST_RATIO;
		spent = own_cpu_time();
		next_look = Max(meter->look_due, now + LOOK_INTERVAL);
	}
	meter->profile.wall_time = monotonic_time() - meter->started_at;
}

/*
 * Without a cgroup of its own, a kill may have been a neighbour's.  It is the command's
 * if one of its processes was seen to die by SIGKILL, and otherwise nobody can tell.
 */
static int64_t
count_oom_kills(const Meter *meter)
{
	int64_t kills = cgroup_oom_kills(&meter->cgroup);
	int seen = Max(meter->child.killed_count, child_exit_code(&meter->child) == 128 + SIGKILL);

	if (kills == UNKNOWN || meter->earlier_oom_kills == UNKNOWN)
		return UNKNOWN;
	kills -= meter->earlier_oom_kills;
	if (cgroup_is_used(&meter->cgroup) || kills == 0)
		return kills;
	return seen > 0 ? Min(kills, seen) : UNKNOWN;
}

/* What the command has left running counts up to now. */
void
meter_finish(Meter *meter)
{
	Profile *profile = &meter->profile;

	look(meter);
	foreach_process(process, &meter->tree)
	{
		char io[512];

		if (!tree_read_file(&meter->tree, process->pid, "io", io, sizeof(io)))
			continue;
		profile->read_bytes += Max(number_after(io, "read_bytes:"), 0);
		profile->written_bytes += Max(number_after(io, "write_bytes:"), 0);
	}
	profile->signal = WIFSIGNALED(meter->child.status) ? WTERMSIG(meter->child.status) : 0;
	profile->oom_kills = count_oom_kills(meter);
	cgroup_remove(&meter->cgroup);
}
