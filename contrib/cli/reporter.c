/*
 * reporter.c
 *	  Sends a run's reports from a thread, so that the server can never hold up the command.
 *
 * The thread may be stuck in a library for as long as it likes.  Nothing waits for it
 * past a deadline, and the process ends without joining it.
 */
#include "reporter.h"

#include <pthread.h>
#include <time.h>

#include "child.h"
#include "database.h"
#include "http.h"
#include "spool.h"

#define REQUEST_TIMEOUT (15 * SECOND)
#define SIGNAL_CHECK_INTERVAL (50 * MILLISECOND)

/* How long older reports may keep the thread at a time, and a finished command waiting. */
#define FLUSH_TIME (500 * MILLISECOND)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

/* Under that lock */
static char *offered; /* the newest report that the thread has not taken */
static bool is_last;
static Answer last_answer; /* no text until the last report has been answered */
static bool is_done;

static bool has_thread;
static const char *own_run;

/* A proxy or a login page may answer 200 too. */
Answer
send_report(const char *report)
{
	const char *workspace = variable("CRABTEL_WORKSPACE");
	Answer answer;

	if (http_is_chosen())
		answer = http_request("/v1/runs/report", workspace,
							  &(Body){"application/json", report, strlen(report)}, REQUEST_TIMEOUT);
	else
		answer = database_query("SELECT crabtel.report_run($1, $2)", {.data = report},
								{.data = workspace});

	if (answer.verdict == VERDICT_DONE && strstr(answer.text, "\"run_id\"") == NULL)
	{
		free(answer.text);
		return (Answer){VERDICT_UNAVAILABLE, format("what CRABTEL_URL names is not crabtel")};
	}
	return answer;
}

static char *
await_offer(bool *was_last)
{
	char *report;

	pthread_mutex_lock(&lock);
	while (offered == NULL)
		pthread_cond_wait(&changed, &lock);
	report = offered;
	offered = NULL;
	*was_last = is_last;
	pthread_mutex_unlock(&lock);
	return report;
}

/* If we are killed, this is all that will be known of the run. */
static void
keep_checkpoint(const char *report)
{
	pthread_mutex_lock(&lock);
	if (!is_last)
		spool_put(own_run, STANDING_RUNNING, report);
	pthread_mutex_unlock(&lock);
}

static void
announce(const Answer *answer)
{
	pthread_mutex_lock(&lock);
	if (answer != NULL)
		last_answer = *answer;
	else
		is_done = true;
	pthread_cond_broadcast(&changed);
	pthread_mutex_unlock(&lock);
}

static void *
report_until_last(void *unused)
{
	bool was_last = false;

	if (http_is_chosen())
		http_prepare();
	while (!was_last)
	{
		char *report = await_offer(&was_last);
		Answer answer = send_report(report);

		if (was_last)
			announce(&answer);
		else
		{
			if (answer.verdict != VERDICT_DONE)
				keep_checkpoint(report);
			free(answer.text);
		}
		if (answer.verdict == VERDICT_DONE)
			free(spool_flush(send_report, own_run, false, monotonic_time() + FLUSH_TIME).problem);
		database_disconnect();
		free(report);
	}
	announce(NULL);
	return NULL;
}

void
reporter_start(const char *run_id)
{
	pthread_t thread;

	own_run = run_id;
	spool_path();
	has_thread = pthread_create(&thread, NULL, report_until_last, NULL) == 0;
}

static void
offer(char *report, bool last)
{
	pthread_mutex_lock(&lock);
	free(offered);
	offered = report;
	is_last = last;
	pthread_cond_broadcast(&changed);
	pthread_mutex_unlock(&lock);
}

/* Takes the report for its own.  It replaces one that is still waiting. */
void
reporter_offer(char *report)
{
	offer(report, false);
}

/* Wait for the thread to end, or for a signal that says that nobody wants to wait. */
Answer
reporter_finish(char *report, Micros timeout)
{
	Micros deadline = monotonic_time() + timeout;
	Answer answer;

	offer(report, true);
	pthread_mutex_lock(&lock);
	while (has_thread && !is_done && monotonic_time() < deadline && signals_take_fatal(0) == 0)
	{
		Micros until = Min(deadline, monotonic_time() + SIGNAL_CHECK_INTERVAL);

		pthread_cond_clockwait(&changed, &lock, CLOCK_MONOTONIC,
							   &(struct timespec){until / SECOND, until % SECOND * 1000});
	}
	answer = last_answer;
	pthread_mutex_unlock(&lock);

	if (answer.text == NULL)
		return (Answer){VERDICT_UNAVAILABLE, format("the server did not answer in time")};
	return answer;
}

/* Only then may another thread talk to the server. */
bool
reporter_has_ended(void)
{
	bool has_ended;

	pthread_mutex_lock(&lock);
	has_ended = is_done;
	pthread_mutex_unlock(&lock);
	return has_ended;
}
