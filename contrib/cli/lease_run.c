/*
 * lease_run.c
 *	  The steps around a run on a named lease through libpq, which get the sampler's snapshots.
 */
#include "lease_run.h"

#include "database.h"

#define SNAPSHOT_WAIT (8 * SECOND)
#define SNAPSHOT_POLL_INTERVAL (20 * MILLISECOND)

/* Frees the answer.  Errors are printed as psql prints them. */
static bool
is_done_or_complain(Answer answer)
{
	if (answer.verdict != VERDICT_DONE)
		fprintf(stderr, "%s\n", answer.text);
	free(answer.text);
	return answer.verdict == VERDICT_DONE;
}

/*
 * Record the run before it starts; its lease must exist.  The sampler goes by the server's
 * clock, so this says how far that is ahead of ours.
 */
bool
lease_run_begin(Run *run, Micros *clock_offset)
{
	Answer answer = database_query("SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::bigint "
								   "FROM crabtel.lease_id($1)",
								   {.data = run->lease});
	char *report;

	*clock_offset = strtoll(answer.text, NULL, 10) - calendar_time();
	if (!is_done_or_complain(answer))
		return false;

	run->started_at = calendar_time() + *clock_offset;
	report = report_for_server(run);
	answer = database_query("SELECT crabtel.report_run($1)", {.data = report});
	free(report);
	return is_done_or_complain(answer);
}

static bool
is_snapshot_pending(const Run *run, const char *which)
{
	Answer answer = database_query(
		"SELECT CASE $2 WHEN 'start' THEN start_snapshot ELSE end_snapshot END IS NULL "
		"  AND sampled AND last_error IS NULL "
		"  AND EXISTS (SELECT FROM crabtel.workers WHERE name = 'sampler' AND state = 'running') "
		"FROM crabtel.runs JOIN crabtel.lease_status ON lease_status.id = lease_id "
		"WHERE runs.id = $1",
		{.data = run->id}, {.data = which});
	bool is_pending = answer.verdict == VERDICT_DONE && strcmp(answer.text, "t") == 0;

	free(answer.text);
	return is_pending;
}

/* "which" is start or end.  Returns a signal that broke off the wait, or 0. */
int
lease_run_await_snapshot(const Run *run, const char *which)
{
	Micros deadline = monotonic_time() + SNAPSHOT_WAIT;
	int signal = 0;

	while (signal == 0 && monotonic_time() < deadline && is_snapshot_pending(run, which))
		signal = signals_take_fatal(SNAPSHOT_POLL_INTERVAL);
	return signal;
}

void
lease_run_print_history(const Run *run)
{
	Answer answer = database_query(
		"SELECT concat_ws(' ', id, coalesce(line, 'no telemetry'), CASE WHEN line IS NOT NULL THEN "
		"  'mem_peak=' || crabtel.format_bytes(coalesce(peak_memory_bytes, peak_memory_used_bytes)) END) "
		"FROM crabtel.runs LEFT JOIN crabtel.run_profiles ON run_id = id, crabtel.history_line(id) AS line "
		"WHERE id = $1",
		{.data = run->id});

	fprintf(stderr, "%s\n", answer.text);
	free(answer.text);
}
