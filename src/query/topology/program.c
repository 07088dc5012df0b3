/*
 * program.c
 *	  crabtel_hwloc: prints the sockets, NUMA nodes and cores that hwloc sees.
 *
 * With the argument "-" it reads an lstopo export from standard input.  hwloc
 * trusts its XML, and can abort on a bad one; in a backend that would restart
 * the whole server.  Hence a program of its own, with limits.
 *
 * A line is: kind, id, socket, cores, memory, CPU list and name, between tabs.
 */
#include <hwloc.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "query/topology/program.h"

#define MAX_SECONDS 10
#define MAX_MEMORY_BYTES ((rlim_t) 1024 * 1024 * 1024)
#define MAX_CPU_NUMBER 65535

static void
limit_ourselves(void)
{
	sigset_t none;

	setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
	setrlimit(RLIMIT_DATA, &(struct rlimit){MAX_MEMORY_BYTES, MAX_MEMORY_BYTES});
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	alarm(MAX_SECONDS);

	/* No plugins: their libxml2 knows entities, and they would probe GPUs. */
	setenv("HWLOC_PLUGINS_PATH", "/nonexistent", 1);
	setenv("HWLOC_LIBXML", "0", 1);
	setenv("HWLOC_HIDE_ERRORS", "2", 1);
}

/* hwloc's own parser wants the text as lstopo wrote it, without what an editor adds. */
static int
use_standard_input(hwloc_topology_t topology)
{
	static char xml[HWLOC_MAX_XML_BYTES + 1];
	int length = 0;
	int c;

	while ((c = getchar()) != EOF && length < HWLOC_MAX_XML_BYTES)
	{
		if (c != '\r' && (length > 0 || c == '<'))
			xml[length++] = (char) c;
	}
	return hwloc_topology_set_xmlbuffer(topology, xml, length + 1);
}

static void
print_id(hwloc_obj_t object)
{
	if (object != NULL && object->os_index != HWLOC_UNKNOWN_INDEX)
		printf("%u", object->os_index);
	putchar('\t');
}

/* The one socket that has all of an object's CPUs, if there is one. */
static hwloc_obj_t
socket_of(hwloc_topology_t topology, hwloc_obj_t object)
{
	hwloc_obj_t socket = hwloc_get_next_obj_covering_cpuset_by_type(topology, object->cpuset,
																	HWLOC_OBJ_PACKAGE, NULL);

	return socket && hwloc_bitmap_isincluded(object->cpuset, socket->cpuset) ? socket : NULL;
}

static void
print_object(hwloc_topology_t topology, hwloc_obj_t object, const char *kind)
{
	const char *name = hwloc_obj_get_info_by_name(object, object->parent ? "CPUModel" : "HostName");
	const char *separator = "";

	printf("%s\t", kind);
	print_id(object);
	print_id(object->parent ? socket_of(topology, object) : NULL);
	printf("%d\t",
		   hwloc_get_nbobjs_inside_cpuset_by_type(topology, object->cpuset, HWLOC_OBJ_CORE));
	if (object->total_memory > 0)
		printf("%llu", (unsigned long long) object->total_memory);

	fputs("\t{", stdout);
	for (int cpu = hwloc_bitmap_first(object->cpuset); cpu >= 0 && cpu <= MAX_CPU_NUMBER;
		 cpu = hwloc_bitmap_next(object->cpuset, cpu), separator = ",")
		printf("%s%d", separator, cpu);
	fputs("}\t", stdout);

	for (; name != NULL && *name != '\0'; name++)
		putchar(*name >= ' ' && *name <= '~' ? *name : '?');
	putchar('\n');
}

static void
print_all(hwloc_topology_t topology, hwloc_obj_type_t type, const char *kind)
{
	hwloc_obj_t object = NULL;

	while ((object = hwloc_get_next_obj_by_type(topology, type, object)) != NULL)
		print_object(topology, object, kind);
}

int
main(int argc, char **argv)
{
	hwloc_topology_t topology;

	limit_ourselves();
	if (hwloc_topology_init(&topology) != 0 ||
		(argc > 1 && strcmp(argv[1], "-") == 0 && use_standard_input(topology) != 0) ||
		hwloc_topology_load(topology) != 0)
		return EXIT_FAILURE;

	print_all(topology, HWLOC_OBJ_MACHINE, "machine");
	print_all(topology, HWLOC_OBJ_PACKAGE, "socket");
	print_all(topology, HWLOC_OBJ_NUMANODE, "numa_node");
	print_all(topology, HWLOC_OBJ_CORE, "core");
	hwloc_topology_destroy(topology);
	return fflush(stdout) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
