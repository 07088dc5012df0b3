/*
 * tree_memory.c
 *	  The memory of a process tree, from /proc, with shared pages counted once.
 *
 * Resident sizes are cheap to read, and right for a process that shares nothing.  For
 * forks, only the proportional set size (PSS) is right, and the kernel walks all page
 * tables for that.  So each fork has a discount: what its resident size overstates.
 * That is guessed when it is first seen, and measured as often as a budget allows.
 * Between measurements the sum errs low, and never high.
 */
#include "tree_memory.h"

/* Less than this is not worth a measurement. */
#define NEGLIGIBLE_BYTES (2 * MIB)

/* Measurements take one part in so many of a core, and may save up for this long. */
#define MEASUREMENT_COST_RATIO 300
#define MAX_SAVED_TIME (10 * SECOND)

static int64_t
kibibytes_after(const char *text, const char *key)
{
	int64_t count = number_after(text, key);

	return Max(count, 0) * KIB;
}

/* One that is exiting has no memory. */
void
process_read_memory(Process *process)
{
	char status[8 * KIB];

	reread(process->status_fd, status, sizeof(status));
	process->anonymous = kibibytes_after(status, "RssAnon:");
	process->shared = kibibytes_after(status, "RssShmem:");
	process->file = kibibytes_after(status, "RssFile:");
	process->high_water = kibibytes_after(status, "VmHWM:");

	/* Old kernels, and some sandboxes, do not tell the kinds apart. */
	if (number_after(status, "RssAnon:") == UNKNOWN)
		process->anonymous = kibibytes_after(status, "VmRSS:");
}

/* A new fork is taken to share all that it can.  exec() ends the sharing. */
static void
guess_discount(Process *process, const ProcessTree *tree)
{
	if (!process->is_known && process->is_fork)
	{
		const Process *parent = tree_find(tree, process->parent);

		process->discount =
			parent ? Min(process->anonymous, parent->anonymous) : process->anonymous;

		/* Its parent may have ended, or shrunk, and left it to share with its siblings. */
		if (process->faults * sysconf(_SC_PAGESIZE) < process->anonymous - process->discount)
			process->discount = process->anonymous - process->faults * sysconf(_SC_PAGESIZE);
	}
	if (process->was_fork && !process->is_fork)
		process->discount = 0;
	process->is_known = true;
	process->was_fork = process->is_fork;
}

static bool
may_share(const Process *process, const ProcessTree *tree)
{
	if (process->shared >= NEGLIGIBLE_BYTES || process->discount >= NEGLIGIBLE_BYTES)
		return true;
	if (process->anonymous < NEGLIGIBLE_BYTES)
		return false;
	foreach_process(other, tree)
	{
		if (other->is_fork && (other == process || other->parent == process->pid))
			return true;
	}
	return false;
}

/*
 * After vfork() a child has its parent's very memory, which both report in full.  fork() does
 * not copy the mappings of files, so a true fork has fewer of those.
 */
static bool
borrows_memory(const Process *process, const ProcessTree *tree)
{
	const Process *parent = tree_find(tree, process->parent);

	return process->is_fork &&
		   (process->looks < 2 || (parent != NULL && parent->file == process->file &&
								   process->faults * sysconf(_SC_PAGESIZE) < NEGLIGIBLE_BYTES));
}

typedef struct Share
{
	Process *process;
	int64_t resident; /* before the measurement */
	int64_t discount;
	int64_t shared;
} Share;

static bool
read_share(const ProcessTree *tree, Share *share)
{
	char rollup[4 * KIB];

	if (!tree_read_file(tree, share->process->pid, "smaps_rollup", rollup, sizeof(rollup)))
		return false;

	/* Before Linux 5.3 there is only the total, with file pages in it. */
	if (number_after(rollup, "Pss_Anon:") == UNKNOWN)
		share->discount = kibibytes_after(rollup, "Anonymous:") - kibibytes_after(rollup, "Pss:") +
						  share->process->file;
	else
		share->discount =
			kibibytes_after(rollup, "Anonymous:") - kibibytes_after(rollup, "Pss_Anon:");
	share->discount = Max(share->discount, 0);
	share->shared = kibibytes_after(rollup, "Pss_Shmem:");
	return true;
}

/*
 * Pages that one gave up meanwhile would count for it, and again for those read after it.
 * Shared pages that one mapped meanwhile would count for it, and in full for those read before.
 */
static bool
has_sharing_changed(const Share *shares, int count)
{
	int64_t moved = 0;

	for (int i = 0; i < count; i++)
	{
		Process now = *shares[i].process;

		process_read_memory(&now);
		moved += Max(shares[i].resident - now.anonymous - now.shared, 0) +
				 Max(now.shared - shares[i].process->shared, 0);
	}
	return moved >= NEGLIGIBLE_BYTES;
}

static void
measure(TreeMemory *memory, const ProcessTree *tree, Share *shares, int count)
{
	int64_t shared = 0;

	for (int i = 0; i < count; i++)
	{
		/* Another user's process, as under sudo, keeps its guess. */
		if (!read_share(tree, &shares[i]))
			shares[i].discount = shares[i].process->discount;
	}
	if (has_sharing_changed(shares, count))
		return;

	for (int i = 0; i < count; i++)
	{
		shares[i].process->discount = shares[i].discount;
		shares[i].process->measured_faults = shares[i].process->faults;
		shared += shares[i].shared;
	}
	memory->measured_shared = shared;
	memory->measured_count = count;
}

/* Sharing changes when a fork comes or goes, and when one writes, which takes a page fault. */
static void
measure_if_worthwhile(TreeMemory *memory, ProcessTree *tree)
{
	Share *shares = resize(NULL, tree->count, sizeof(Share));
	int64_t doubt = 0;
	bool is_settled = true;
	int count = 0;

	foreach_process(process, tree)
	{
		if (!may_share(process, tree))
			continue;
		is_settled &= !process->is_fork || process->looks >= 2;
		if (borrows_memory(process, tree))
			continue;
		doubt += (process->faults - process->measured_faults) * sysconf(_SC_PAGESIZE);
		shares[count++] = (Share){process, process->anonymous + process->shared, 0, 0};
	}
	if (count > 0 && (is_settled || count > 1) &&
		(count != memory->measured_count || doubt >= Max(NEGLIGIBLE_BYTES, memory->current / 50)))
		measure(memory, tree, shares, count);
	free(shares);
}

/* Returns the CPU time that it took. */
static Micros
measure_within_budget(TreeMemory *memory, ProcessTree *tree)
{
	Micros now = monotonic_time();
	Micros before;
	Micros cost;

	if (now < memory->measurement_due)
		return 0;

	before = own_cpu_time();
	measure_if_worthwhile(memory, tree);
	cost = own_cpu_time() - before;
	memory->measurement_due =
		Max(memory->measurement_due, now - MAX_SAVED_TIME) + cost * MEASUREMENT_COST_RATIO;
	return cost;
}

static int64_t
add_up(const TreeMemory *memory, const ProcessTree *tree)
{
	int64_t anonymous = 0;
	int64_t largest = 0;
	int64_t all_shared = 0;
	int64_t largest_shared = 0;

	foreach_process(process, tree)
	{
		anonymous += process_memory(process);
		largest = Max(largest, process->anonymous);
		all_shared += process->shared;
		largest_shared = Max(largest_shared, process->shared);
	}
	return Max(anonymous, largest) + Max(largest_shared, Min(memory->measured_shared, all_shared));
}

/* The burst with which a program is loaded does not come again, so it needs no allowance. */
static void
observe_file_pages(Process *process)
{
	if (!process->has_loaded && process->file > 0 && process->file == process->filter.latest)
	{
		process->has_loaded = true;
		process->filter.fastest_growth = 0;
	}
	filter_observe(&process->filter, process->file);
}

/* Call this after tree_update().  Returns the CPU time that has a budget of its own. */
Micros
tree_memory_update(TreeMemory *memory, ProcessTree *tree)
{
	Micros cost;

	memory->spike = 0;
	memory->file_allowance = tree->departed_file_allowance;
	foreach_process(process, tree)
	{
		int64_t earlier_mark = process->high_water;

		if (process->has_new_memory)
			process_read_memory(process);
		guess_discount(process, tree);
		observe_file_pages(process);
		memory->file_allowance = Max(memory->file_allowance, filter_allowance(&process->filter));
		if (process->high_water > earlier_mark)
			memory->spike =
				Max(memory->spike, process->high_water - filter_allowance(&process->filter));
	}

	cost = measure_within_budget(memory, tree);
	memory->current = add_up(memory, tree);
	return cost;
}
