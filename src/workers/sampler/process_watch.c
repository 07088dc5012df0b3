/*
 * process_watch.c
 *	  Follows the process that one sandbox names, from reading to reading.
 *
 * Pids are used again, so a process is known by its machine's boot id and its
 * start time.  The first reading pins those in the sandbox's row, where they
 * outlive this worker, the server and the cluster.
 */
#include "postgres.h"

#include "utils/timestamp.h"

#include "pg/query.h"
#include "workers/sampler/metric_queue.h"
#include "workers/sampler/process_watch.h"

/* How far a machine's clock and ours may disagree about a span of time. */
#define CLOCK_SLACK_SECONDS 2

static const char *const state_names[] = {
	[PID_WAITING] = "waiting",
	[PID_RUNNING] = "running",
	[PID_UNREADABLE] = "unreadable",
	[PID_GONE] = "gone",
};

static bool
column_is(const Row *row, const char *column, const char *expected)
{
	const char *text = row_text(row, column);

	return strcmp(text ? text : "", expected ? expected : "") == 0;
}

/* Take in a row of crabtel_private.named_processes.  Start over if it names a process anew. */
void
process_watch_load(ProcessWatch *watch, const Row *row)
{
	if (watch->pid != row_int64(row, "pid") || watch->named_at != row_time(row, "pid_set_at"))
	{
		const char *identity = row_text(row, "pid_identity");

		*watch = (ProcessWatch){.sandbox = watch->sandbox,
								.pid = (int) row_int64(row, "pid"),
								.named_at = row_time(row, "pid_set_at")};
		strlcpy(watch->identity, identity ? identity : "", sizeof(watch->identity));
	}

	watch->is_stored =
		watch->state == PID_WAITING || (column_is(row, "pid_identity", watch->identity) &&
										column_is(row, "pid_state", state_names[watch->state]) &&
										column_is(row, "pid_error", watch->problem));
}

static void
set_state(ProcessWatch *watch, ProcessState state, const char *problem)
{
	watch->is_stored &= watch->state == state && watch->problem == problem;
	watch->state = state;
	watch->problem = problem;
	watch->awaited = false;
}

void
process_watch_fail(ProcessWatch *watch, const char *problem)
{
	set_state(watch, PID_UNREADABLE, problem);
}

static char *
identity_of(const ProcessReading *reading)
{
	return psprintf("%s/%.0f", reading->boot_id, reading->started);
}

/* A first look may come late.  Under LXCFS an age can be negative, which says nothing. */
static bool
started_after_naming(const ProcessWatch *watch, const ProcessReading *reading)
{
	double age = process_age(reading);
	double since_naming = ((double) watch->asked_at - (double) watch->named_at) / USECS_PER_SEC;

	return age >= 0 && age + CLOCK_SLACK_SECONDS < since_naming;
}

/* What shows that the named process is no more, or NULL. */
static const char *
sign_of_end(const ProcessWatch *watch, const ProcessReading *reading)
{
	bool is_pinned = watch->identity[0] != '\0';

	if (is_pinned && strncmp(watch->identity, reading->boot_id, BOOT_ID_LENGTH) != 0)
		return "the machine has rebooted, or is another one";
	if (reading->presence == PROCESS_ABSENT)
		return is_pinned ? "the process has ended" : "no process has this pid";
	if (reading->presence == PROCESS_PRESENT &&
		(is_pinned ? strcmp(watch->identity, identity_of(reading)) != 0
				   : started_after_naming(watch, reading)))
		return "the process has ended, and another has its pid";
	return NULL;
}

static void
record(ProcessWatch *watch, const ProcessReading *reading)
{
	MetricRow usage = {
		.ts = watch->asked_at,
		.cpu_pct = cpu_meter_read(&watch->meter, reading->cpu_seconds, reading->uptime),
		.mem_bytes = reading->resident_bytes,
		.net_rx_bytes = NAN,
		.net_tx_bytes = NAN,
		.disk_rd_bytes = reading->read_bytes,
		.disk_wr_bytes = reading->written_bytes,
	};

	strlcpy(watch->identity, identity_of(reading), sizeof(watch->identity));
	set_state(watch, PID_RUNNING, NULL);
	metric_queue_add(watch->sandbox.workspace, watch->sandbox.id, &usage);
}

/* Take in the reading that was asked for at "asked_at". */
void
process_watch_take(ProcessWatch *watch, const ProcessReading *reading)
{
	const char *ending = sign_of_end(watch, reading);

	if (reading->boot_id[0] == '\0')
		process_watch_fail(watch, "/proc/sys/kernel/random/boot_id cannot be read");
	else if (ending != NULL)
		set_state(watch, PID_GONE, ending);
	else if (reading->presence == PROCESS_UNREADABLE)
		process_watch_fail(watch, "/proc does not show the process; check hidepid and ProtectProc");
	else
		record(watch, reading);
}

/* Write the state into the sandbox's row, unless that is locked or names another process. */
void
process_watch_store(const ProcessWatch *watch)
{
	static KeptQuery query = {
		.sql = "SELECT crabtel_private.set_process_state($1, $2, $3, $4, $5, $6)"};

	query_run(&query, text_argument(watch->sandbox.workspace), text_argument(watch->sandbox.id),
			  time_argument(watch->named_at), text_argument(watch->identity),
			  text_argument(state_names[watch->state]), text_argument(watch->problem));
}
