/*
 * run.c
 *	  crabtel run: measures a command, and reports on it.
 *
 * Telemetry must never fail a build.  So the command starts first, and what cannot be
 * sent waits in the spool.  The exception is a run on a named lease through libpq,
 * which waits for the sampler's snapshots and does not start unless it is recorded.
 */
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <sys/random.h>
#include <sys/wait.h>

#include "database.h"
#include "http.h"
#include "json.h"
#include "lease_run.h"
#include "reporter.h"
#include "spool.h"
#include "subcommands.h"

/* A shorter command costs the server one request. */
#define FIRST_REPORT_DELAY (500 * MILLISECOND)
#define REPORT_INTERVAL (10 * SECOND)

#define USUAL_TIMEOUT (2 * SECOND)
#define STRICT_TIMEOUT (15 * SECOND)

typedef struct Options
{
	const char *json_path;
	const char *method;
	bool is_strict;
	bool has_any;
	Micros timeout; /* for the last report */
} Options;

static const char *
take_option(int option, Run *run, Options *options)
{
	static ProcessNames names;

	switch (option)
	{
		case 'l':
			return labels_add(&run->labels, optarg);
		case 'j':
			options->json_path = optarg;
			return NULL;
		case 'm':
			options->method = optarg;
			return strcmp(optarg, "cgroup") == 0 || strcmp(optarg, "proc") == 0
					   ? NULL
					   : "--method is cgroup or proc";
		case 'p':
			run->meter.names = &names;
			return NULL;
		case 's':
			options->is_strict = true;
			return NULL;
		case 'h':
			exit(show_help());
		case 1:
			if (run->lease != NULL)
				return "the command must come after --";
			run->lease = optarg;
			return NULL;
		default:
			return "an option is unknown, or lacks its value";
	}
}

/* Returns what is wrong with them, or NULL. */
static const char *
read_arguments(int argc, char **argv, Run *run, Options *options)
{
	static const struct option known[] = {
		{"label", required_argument, NULL, 'l'},
		{"json", required_argument, NULL, 'j'},
		{"method", required_argument, NULL, 'm'},
		{"processes", no_argument, NULL, 'p'},
		{"strict", no_argument, NULL, 's'},
		{"help", no_argument, NULL, 'h'},
		{0},
	};
	const char *problem = NULL;
	int option;

	/* The leading dash has operands come in their order, as option 1. */
	opterr = 0;
	while (problem == NULL && (option = getopt_long(argc, argv, "-", known, NULL)) != -1)
		problem = take_option(option, run, options);
	if (problem != NULL)
		return problem;
	if (optind >= argc)
		return "the command must come after --";

	run->command = argv + optind;
	options->has_any = optind > 2 + (run->lease != NULL);
	return NULL;
}

static Micros
chosen_timeout(const Options *options, bool is_on_lease)
{
	const char *given = variable("CRABTEL_TIMEOUT");
	char *end;
	double seconds = given ? strtod(given, &end) : 0;

	if (given != NULL && *end == '\0' && seconds >= 0 && seconds <= 3600)
		return (Micros) (seconds * SECOND);
	if (given != NULL)
		say("CRABTEL_TIMEOUT is not a number of seconds up to 3600, and is ignored");
	return options->is_strict || is_on_lease ? STRICT_TIMEOUT : USUAL_TIMEOUT;
}

static void
put_random_digits(char *text, size_t count)
{
	unsigned char bytes[32];

	if (getentropy(bytes, count) != 0)
	{
		for (size_t i = 0; i < count; i++)
			bytes[i] = (unsigned char) ((monotonic_time() ^ getpid()) >> (i % 8 * 4));
	}
	for (size_t i = 0; i < count; i++)
		text[i] = "0123456789abcdef"[bytes[i] % 16];
	text[count] = '\0';
}

static void
name_run(Run *run)
{
	const char *slash = strrchr(run->command[0], '/');

	memcpy(run->id, "run_", strlen("run_"));
	put_random_digits(run->id + strlen("run_"), 12);
	put_random_digits(run->key, sizeof(run->key) - 1);

	/* "crabtel run box -- ssh box make": the figures of ssh would be taken for those of make. */
	run->is_remote = run->lease != NULL && strcmp(slash ? slash + 1 : run->command[0], "ssh") == 0;
	run->meter.profile =
		(Profile){.method = "proc", .oom_kills = UNKNOWN, .cpus = UNKNOWN, .memory_limit = UNKNOWN};
}

static void
measure(Run *run, Micros clock_offset)
{
	Meter *meter = &run->meter;

	run->started_at = calendar_time() + clock_offset;
	meter_start(meter, run->command);
	reporter_start(run->id);

	meter_run_until(meter, meter->started_at + FIRST_REPORT_DELAY);
	while (!meter->child.has_ended)
	{
		reporter_offer(report_for_server(run));
		meter_run_until(meter, monotonic_time() + REPORT_INTERVAL);
	}
	meter_finish(meter);
}

/* A signal came while we waited to start it. */
static void
abandon(Run *run, int signal)
{
	run->meter.child = (Child){.has_ended = true, .status = W_EXITCODE(0, signal)};
	run->meter.profile.signal = signal;
	cgroup_remove(&run->meter.cgroup);
	reporter_start(run->id);
}

static void
tell_of_spooling(const Run *run, const Answer *answer, int spool_error)
{
	int dropped = spool_error == 0 ? spool_keep(run->id, answer->verdict) : 0;

	if (spool_error != 0)
		say("%s is not recorded: %s; nor could it be kept in %s: %s", run->id, answer->text,
			spool_path(), strerror(spool_error));
	else if (answer->verdict == VERDICT_REFUSED)
		say("%s is not recorded: %s; it is kept in %s", run->id, answer->text, spool_path());
	else
		say("%s is not recorded yet: %s; it waits in %s%s", run->id, answer->text, spool_path(),
			dropped > 0 ? ", which is full and has dropped its oldest" : "");
}

/* The report is in the spool first, in case we are killed while we wait. */
static Answer
deliver(const Run *run, Micros timeout, int *spool_error)
{
	char *report = report_for_server(run);
	Answer answer;

	*spool_error = spool_put(run->id, STANDING_FINISHED, report) ? 0 : errno;
	answer = reporter_finish(report, timeout);
	if (answer.verdict == VERDICT_DONE)
		spool_remove(run->id);
	return answer;
}

static bool
write_json(const Run *run, const char *path, FILE *stream)
{
	FILE *out = stream ? stream : fopen(path, "we");

	if (out != NULL)
		report_write_json(run, out);
	if (out != NULL && fclose(out) == 0)
		return true;
	say("could not write %s: %m", path);
	return false;
}

/* We let go of standard output while the command runs.  A file is opened after it has run. */
static FILE *
keep_output_for(const char *path)
{
	if (path == NULL || (strcmp(path, "-") != 0 && strcmp(path, "/dev/stdout") != 0))
		return NULL;
	return fdopen(fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 3), "w");
}

/* Returns false if some of it is not recorded. */
static bool
conclude(const Run *run, const Options *options, bool is_on_lease, FILE *json_stream)
{
	bool has_json = options->json_path == NULL || write_json(run, options->json_path, json_stream);
	int spool_error;
	Answer answer = deliver(run, options->timeout, &spool_error);
	bool is_recorded = answer.verdict == VERDICT_DONE;
	char *comparison = is_recorded ? json_find_string(answer.text, "comparison") : NULL;

	if (is_on_lease && is_recorded && reporter_has_ended())
	{
		lease_run_await_snapshot(run, "end");
		lease_run_print_history(run);
		database_disconnect();
	}

	/* Scripts count on that being the only line. */
	if (!is_on_lease || !is_recorded || options->has_any || isatty(STDERR_FILENO))
		report_closing_line(run, comparison);
	if (!is_recorded)
		tell_of_spooling(run, &answer, spool_error);
	free(comparison);
	free(answer.text);
	return is_recorded && has_json;
}

int
run_main(int argc, char **argv)
{
	static Run run;
	Options options = {0};
	const char *problem;
	Micros clock_offset = 0;
	FILE *json_stream;
	bool is_on_lease;
	bool is_whole;
	int signal = 0;
	int code;

	labels_from_ci(&run.labels);
	if ((problem = read_arguments(argc, argv, &run, &options)) != NULL)
		return usage_error(problem);
	is_on_lease = run.lease != NULL && !http_is_chosen();
	options.timeout = chosen_timeout(&options, is_on_lease);
	json_stream = keep_output_for(options.json_path);
	name_run(&run);

	if (is_on_lease && !lease_run_begin(&run, &clock_offset))
		return EXIT_NOT_RECORDED;
	signals_hold();
	if (is_on_lease)
		signal = lease_run_await_snapshot(&run, "start");
	database_disconnect();

	if (!meter_prepare(&run.meter, run.id, options.method))
		say("no memory cgroup could be made, so /proc is used; see CRABTEL_CGROUP in crabtel(1)");
	if (signal == 0)
		measure(&run, clock_offset);
	else
		abandon(&run, signal);
	is_whole = conclude(&run, &options, is_on_lease, json_stream);

	/* Not exit(): the other thread may be inside a library whose handlers that would run. */
	code = child_exit_code(&run.meter.child);
	if (run.meter.profile.signal != 0 && !is_on_lease)
		signals_die_of(run.meter.profile.signal);
	_exit(code == 0 && options.is_strict && !is_whole ? EXIT_NOT_RECORDED : code);
}
