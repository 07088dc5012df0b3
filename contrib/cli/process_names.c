/*
 * process_names.c
 *	  What the processes of each name have used.  Never their arguments.
 */
#include "process_names.h"

#include "tree_memory.h"

/* NULL if there is no room for another. */
static NameUsage *
usage_named(ProcessNames *names, const char name[16])
{
	for (int i = 0; i < names->count; i++)
	{
		if (strcmp(names->names[i].name, name) == 0)
			return &names->names[i];
	}
	if (names->count == MAX_NAMES)
		return NULL;
	memcpy(names->names[names->count].name, name, sizeof(names->names[0].name));
	return &names->names[names->count++];
}

/* exec() changes a process's name.  It counts under its last, and keeps what it used under each. */
void
names_update(ProcessNames *names, ProcessTree *tree)
{
	for (int i = 0; i < names->count; i++)
		names->names[i].memory = 0;

	foreach_process(process, tree)
	{
		NameUsage *usage = process->counted_name ? &names->names[process->counted_name - 1] : NULL;

		if (usage == NULL || strcmp(usage->name, process->name) != 0)
		{
			NameUsage *renamed = usage_named(names, process->name);

			if (renamed == NULL)
				continue;
			if (usage != NULL)
				usage->processes--;
			usage = renamed;
			usage->processes++;
			process->counted_name = (int) (usage - names->names) + 1;
		}

		usage->memory += process_memory(process);
		usage->peak_memory = Max(usage->peak_memory, usage->memory);
		usage->cpu_time += process->own_time - process->counted_time;
		process->counted_time = process->own_time;
	}
}

/* The leaders in memory and in CPU time, by turns.  "top" has room for MAX_REPORTED_NAMES. */
int
names_top(const ProcessNames *names, const NameUsage **top)
{
	bool is_taken[MAX_NAMES] = {0};
	int count = 0;

	while (count < MAX_REPORTED_NAMES)
	{
		const NameUsage *best = NULL;

		for (const NameUsage *usage = names->names; usage < names->names + names->count; usage++)
		{
			if (is_taken[usage - names->names] || usage->processes == 0)
				continue;
			if (best == NULL || (count % 2 == 0 ? usage->peak_memory > best->peak_memory
												: usage->cpu_time > best->cpu_time))
				best = usage;
		}
		if (best == NULL)
			break;
		is_taken[best - names->names] = true;
		top[count++] = best;
	}
	return count;
}
