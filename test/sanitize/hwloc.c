/*
 * hwloc.c
 *	  Lets a sanitized crabtel_hwloc keep its limits, and fail as it does without ASan.
 *
 * ASan maps terabytes before main(), and RLIMIT_DATA counts them.  So the program calls
 * this in the place of setrlimit(), and the limit applies on top of what is there.
 */
#undef setrlimit

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#define DATA_LABEL "VmData:"

extern int sanitized_setrlimit(int resource, const struct rlimit *limit);

static rlim_t
mapped_data(void)
{
	FILE *status = fopen("/proc/self/status", "r");
	char line[256];
	rlim_t kilobytes = 0;

	if (status == NULL)
		abort();
	while (fgets(line, sizeof(line), status) != NULL)
	{
		if (strncmp(line, DATA_LABEL, strlen(DATA_LABEL)) == 0)
			kilobytes = strtoull(line + strlen(DATA_LABEL), NULL, 10);
	}
	fclose(status);
	return kilobytes * 1024;
}

int
sanitized_setrlimit(int resource, const struct rlimit *limit)
{
	rlim_t base = resource == RLIMIT_DATA ? mapped_data() : 0;

	/* libhwloc may crash on bad XML, which is what the program is there for. */
	signal(SIGABRT, SIG_DFL);
	signal(SIGSEGV, SIG_DFL);
	return setrlimit(resource, &(struct rlimit){base + limit->rlim_cur, base + limit->rlim_max});
}
