/*
 * main.c
 *	  The crabtel command.  crabtel.1 is its manual.
 */
#include <fcntl.h>

#include "common.h"
#include "subcommands.h"

static const char usage[] =
	"usage: crabtel status [LEASE]            the fleet, or one lease\n"
	"       crabtel history [LEASE]           runs, newest first\n"
	"       crabtel run [OPTION]... [LEASE] -- COMMAND\n"
	"                                         run a command here, measure it and record it\n"
	"       crabtel run LEASE -- COMMAND      the same, with what LEASE did meanwhile\n"
	"       crabtel flush [--all]             send the runs that wait in the spool\n"
	"       crabtel ingest KIND [WORKSPACE [SOURCE]]\n"
	"                                         store standard input, which may be gzipped\n"
	"\n"
	"Options of \"run\":\n"
	"  --label KEY=VALUE   add a label; branch, commit and job come from the CI system\n"
	"  --json FILE         write the figures there too, even if no server answers\n"
	"  --processes         also record the names of the processes that used the most\n"
	"  --strict            exit with 125 if the run could not be recorded\n"
	"  --method METHOD     cgroup or proc; usually a cgroup, if one can be made\n"
	"\n"
	"CRABTEL_URL and CRABTEL_TOKEN choose the server, over HTTP.  Without them, PGHOST,\n"
	"PGDATABASE and the other variables of libpq do.  LEASE is an id or a slug.\n"
	"\n"
	"\"run\" reports on standard error and exits as the command did.  What cannot be sent\n"
	"waits in CRABTEL_SPOOL, and goes with a later call.  Only with a LEASE and libpq\n"
	"does it need the server first: without it, it exits with 125 and starts nothing.\n"
	"\n"
	"\"ingest\" exits with 3 if it rejected a record; the others are stored.  A listing\n"
	"that names a SOURCE stands for all of it: what it lacks is taken for gone.\n";

static const struct
{
	const char *name;
	int (*main)(int argc, char **argv);
} subcommands[] = {
	{"run", run_main},		   {"flush", flush_main},	{"status", status_main},
	{"history", history_main}, {"ingest", ingest_main},
};

int
show_help(void)
{
	fputs(usage, stdout);
	return EXIT_SUCCESS;
}

/* "problem" may be NULL. */
int
usage_error(const char *problem)
{
	if (problem != NULL)
		say("%s", problem);
	fputs(usage, stderr);
	return EXIT_USAGE;
}

/* A file that we open must not take the place of a closed stream.  The command finds it closed. */
static void
fill_closed_streams(void)
{
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
	{
		if (fcntl(fd, F_GETFD) < 0)
			open("/dev/null", O_RDWR | O_CLOEXEC);
	}
}

int
main(int argc, char **argv)
{
	const char *name = argc > 1 ? argv[1] : "";

	fill_closed_streams();
	for (size_t i = 0; i < lengthof(subcommands); i++)
	{
		if (strcmp(name, subcommands[i].name) == 0)
			return subcommands[i].main(argc - 1, argv + 1);
	}
	if (strcmp(name, "help") == 0 || strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0)
		return show_help();
	if (strcmp(name, "--version") == 0)
		return puts("crabtel " CRABTEL_VERSION) < 0;
	return usage_error(NULL);
}
