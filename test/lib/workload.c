/*
 * workload.c
 *	  Prints the metrics of a fleet of sandboxes, every 10 s, in time order.
 *
 * Usage: workload json|csv SANDBOXES FIRST_UNIX_TIME DAYS
 *
 * About 30% of the sandboxes are busy at any moment; an idle one keeps its memory
 * and counters.  The same arguments give the same figures in either format.
 */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define PAGE 4096
#define WORKSPACES 5
#define STEP_SECONDS 10
#define DAY_SECONDS 86400

#define JSON_LINE                                                                                  \
	"{\"ts\":\"%s\",\"workspace_id\":\"ws-%d\",\"sandbox_id\":\"sbx-%05d\",\"cpu_pct\":%ld.%ld,"   \
	"\"mem_bytes\":%ld,\"net_rx_bytes\":%ld,\"net_tx_bytes\":%ld,\"disk_rd_bytes\":%ld,"           \
	"\"disk_wr_bytes\":%ld}\n"
#define CSV_LINE "%s,ws-%d,sbx-%05d,%ld.%ld,%ld,%ld,%ld,%ld,%ld\n"

typedef struct Sandbox
{
	bool is_busy;
	double busy_cpu;
	long cpu_tenths;
	long pages;
	long received;
	long sent;
	long read;
	long written;
} Sandbox;

static bool
chance(double share)
{
	return drand48() < share;
}

static long
below(long limit)
{
	return (long) (drand48() * (double) limit);
}

/* By the Box-Muller transform. */
static double
normal(double mean, double deviation)
{
	double radius = sqrt(-2 * log(1 - drand48()));

	return mean + deviation * radius * cos(2 * M_PI * drand48());
}

static void
advance(Sandbox *box)
{
	double cpu;

	if (chance(0.01))
		box->is_busy = chance(0.3);
	cpu = box->is_busy ? normal(box->busy_cpu, 5) : normal(0.3, 0.2);
	box->cpu_tenths = lround(10 * fmax(cpu, 0));
	if (!box->is_busy)
		return;

	box->pages += below(1021) - 500;
	if (box->pages < 20000)
		box->pages = 20000;
	box->received += below(200000);
	box->sent += below(50000);
	box->read += PAGE * below(50);
	box->written += PAGE * below(200);
}

static void
print_instant(Sandbox *fleet, int size, time_t instant, bool is_json)
{
	char ts[32];

	(void) strftime(ts, sizeof(ts), is_json ? "%F %T" : "%FT%TZ", gmtime(&instant));
	for (int i = 0; i < size; i++)
	{
		Sandbox *box = &fleet[i];

		advance(box);
		printf(is_json ? JSON_LINE : CSV_LINE, ts, i % WORKSPACES, i, box->cpu_tenths / 10,
			   box->cpu_tenths % 10, box->pages * PAGE, box->received, box->sent, box->read,
			   box->written);
	}
}

int
main(int argc, char **argv)
{
	int size = argc == 5 ? (int) strtol(argv[2], NULL, 10) : 0;
	Sandbox *fleet = size > 0 ? calloc(size, sizeof(Sandbox)) : NULL;
	time_t start;
	time_t end;

	if (fleet == NULL)
	{
		(void) fputs("usage: workload json|csv SANDBOXES FIRST_UNIX_TIME DAYS\n", stderr);
		return EXIT_FAILURE;
	}
	start = strtol(argv[3], NULL, 10);
	end = start + DAY_SECONDS * strtol(argv[4], NULL, 10);

	srand48(1);
	for (int i = 0; i < size; i++)
	{
		fleet[i].busy_cpu = 1 + 39 * drand48();
		fleet[i].pages = 30000 + below(470000);
		fleet[i].is_busy = chance(0.3);
	}
	for (time_t instant = start; instant < end; instant += STEP_SECONDS)
		print_instant(fleet, size, instant, strcmp(argv[1], "json") == 0);

	free(fleet);
	return fflush(stdout) == 0 && !ferror(stdout) ? EXIT_SUCCESS : EXIT_FAILURE;
}
