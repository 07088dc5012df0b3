/*
 * lease_watch.c
 *	  Keeps a shell open on one lease, and asks it for samples.
 *
 * Everything here runs from the event loop, and touches no table.  Any failure
 * closes the shell, and the lease starts over after a pause.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "common/pg_prng.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "transport/ssh/ssh.h"
#include "workers/runtime/worker.h"
#include "workers/sampler/lease_watch.h"
#include "workers/sampler/metric_queue.h"

#define FIRST_RETRY_MS 250
#define MAX_BACKOFF_INTERVALS 4

/* A lease that has been well for this long has its errors logged afresh. */
#define FORGET_FAULTS_MS ((Millis) 10 * 60 * 1000)

/* Leases tick together on a grid, at most this coarse. */
#define MAX_GRID_MS 250

static void on_news(void *arg);

/* How many watches need to hear from their sockets at once. */
static int impatient_watches;

static bool
is_impatient(WatchState state)
{
	return state == WATCH_LOGGING_IN || state == WATCH_GREETING || state == WATCH_ASKING ||
		   state == WATCH_ASKING_AGAIN;
}

static void
set_state(LeaseWatch *watch, WatchState state)
{
	impatient_watches += is_impatient(state) - is_impatient(watch->state);
	loop_wake_for_sockets(impatient_watches > 0);
	watch->state = state;
}

static void
enter(LeaseWatch *watch, WatchState state, Millis due)
{
	set_state(watch, state);
	timer_set(&watch->timer, due);
}

void
watch_stop(LeaseWatch *watch)
{
	login_gate_leave(&watch->ticket);
	if (watch->shell != NULL)
		stream_close(watch->shell);
	watch->shell = NULL;
	set_state(watch, WATCH_STOPPED);
	timer_cancel(&watch->timer);
}

/* A lease that has not been failing goes first. */
static void
queue_login(LeaseWatch *watch)
{
	watch_stop(watch);
	set_state(watch, WATCH_QUEUED);
	login_gate_join(&watch->ticket, watch->failures == 0);
}

static void
log_in(void *arg)
{
	LeaseWatch *watch = arg;

	watch->session_has_sampled = false;
	enter(watch, WATCH_LOGGING_IN, loop_now() + settings.sample_timeout_ms);
	watch->shell = ssh_shell(&watch->host->ssh, on_news, watch);
	on_news(watch);
}

/* Doubles with each failure.  Refused logins start slow, so as not to get us banned. */
static Millis
backoff(const LeaseWatch *watch, FaultCode code)
{
	Millis interval = settings.sample_interval_ms;
	Millis first = code == FAULT_LOGIN ? interval : Min(interval, FIRST_RETRY_MS);
	Millis longest = watch->session_has_sampled ? interval : interval * MAX_BACKOFF_INTERVALS;
	Millis pause = Min(first << Min(watch->failures, 20), longest);

	return (Millis) pg_prng_uint64_range(&pg_global_prng_state, pause / 2, pause);
}

static void
log_fault(LeaseWatch *watch, const Fault *fault)
{
	if (watch->failures == 0 && loop_now() - watch->failed_at > FORGET_FAULTS_MS)
		watch->logged_faults = (LoggedFaults){0};
	watch->failed_at = loop_now();

	if (fault_is_news(fault, &watch->logged_faults))
		ereport(LOG, errmsg("crabtel could not sample lease \"%s\": %s", watch->id,
							fault_message(fault)));
}

static void
fail(LeaseWatch *watch, Fault fault)
{
	log_fault(watch, &fault);
	worker_status.failed++;
	outbox_set_fault(&watch->outbox, &fault);
	watch_stop(watch);
	enter(watch, WATCH_BACKING_OFF, loop_now() + backoff(watch, fault.code));
	watch->failures++;
}

static void
send_command(LeaseWatch *watch, const char *command)
{
	if (command != NULL)
		stream_write(watch->shell, command, strlen(command));
}

/* The coarsest grid that keeps the interval exact. */
static Millis
tick_grid(void)
{
	int grid = MAX_GRID_MS;

	while (settings.sample_interval_ms % grid != 0)
		grid--;
	return grid;
}

static Millis
next_tick(const LeaseWatch *watch)
{
	Millis due = watch->sampled_for + settings.sample_interval_ms;

	return due - due % tick_grid();
}

static void
await_answer(LeaseWatch *watch)
{
	enter(watch, WATCH_ASKING, watch->asked_at + settings.sample_timeout_ms / 2);
}

/* Waking up costs more than a sample, so a routine answer waits for the next tick. */
static void
ask(LeaseWatch *watch)
{
	Millis next_wake = next_multiple(loop_now(), tick_grid());

	watch->urgent = watch->snapshot_wanted || watch->state == WATCH_GREETING;
	watch->snapshot_wanted = false;
	if (watch->urgent)
		watch->probe.disk.repeats = 0;
	watch->asked_at = loop_now();
	send_command(watch, probe_request(&watch->probe));

	if (watch->urgent || next_wake > watch->asked_at + settings.sample_timeout_ms / 2)
		await_answer(watch);
	else
		enter(watch, WATCH_COLLECTING, next_wake);
}

/* Count from the tick and not from now, unless we are a whole interval behind. */
static void
keep_the_beat(LeaseWatch *watch, Millis now)
{
	Millis tick = next_tick(watch);

	if (tick <= now)
		watch->sampled_for = now - tick < settings.sample_interval_ms ? tick : now;
}

static void
rest(LeaseWatch *watch)
{
	enter(watch, WATCH_RESTING, watch->snapshot_wanted ? loop_now() : next_tick(watch));
}

static void
add_to_history(const LeaseWatch *watch, const Sample *sample)
{
	MetricRow usage = {
		.ts = sample->captured_at,
		.cpu_pct = sample->values[SAMPLE_CPU_USE],
		.mem_bytes = sample->values[SAMPLE_MEMORY_USED],
		.net_rx_bytes = sample->values[SAMPLE_NET_RX],
		.net_tx_bytes = sample->values[SAMPLE_NET_TX],
		.disk_rd_bytes = sample->values[SAMPLE_DISK_READ],
		.disk_wr_bytes = sample->values[SAMPLE_DISK_WRITTEN],
	};

	metric_queue_add(NULL, watch->id, &usage);
}

static void
accept_sample(LeaseWatch *watch, Sample *sample)
{
	Millis waited = watch->state == WATCH_COLLECTING ? loop_now() - watch->asked_at : 0;

	sample->captured_at = TimestampTzPlusMilliseconds(GetCurrentTimestamp(), -waited);
	if (!sample_sanitize(sample))
	{
		fault_set(&watch->shell->fault, FAULT_BAD_OUTPUT,
				  "the box gave no usable figure; is it Linux, with /proc mounted?");
		return;
	}
	outbox_add_sample(&watch->outbox, sample, watch->urgent);
	add_to_history(watch, sample);

	/* A box that breaks after each first sample must not be logged in to without pause. */
	if (watch->session_has_sampled)
		watch->failures = 0;
	watch->session_has_sampled = true;
	rest(watch);
}

static void
take_output(LeaseWatch *watch, const char *data, size_t length)
{
	Sample sample;

	switch (probe_feed(&watch->probe, data, length, &sample))
	{
		case PROBE_INCOMPLETE:
			break;
		case PROBE_GREETED:
			login_gate_leave(&watch->ticket);
			watch->sampled_for = loop_now();
			ask(watch);
			break;
		case PROBE_ANSWERED:
			accept_sample(watch, &sample);
			break;
		case PROBE_FLOODED:
			fault_set(&watch->shell->fault, FAULT_BAD_OUTPUT,
					  "the box sends too much output that is no sample; check its login scripts");
			break;
	}
}

/* Send what is waiting, and take in what has come. */
static void
on_news(void *arg)
{
	LeaseWatch *watch = arg;
	char buffer[4096];
	size_t length;

	if (watch->state == WATCH_LOGGING_IN)
		stream_advance(watch->shell);
	if (watch->state == WATCH_LOGGING_IN && watch->shell->open)
	{
		send_command(watch, probe_start(&watch->probe, pg_prng_uint64(&pg_global_prng_state)));
		enter(watch, WATCH_GREETING, loop_now() + settings.sample_timeout_ms);
	}

	while (watch->state != WATCH_LOGGING_IN &&
		   (length = stream_read(watch->shell, buffer, sizeof(buffer))) > 0)
		take_output(watch, buffer, length);

	if (stream_failed(watch->shell))
		fail(watch, watch->shell->fault);
}

static void
on_timer(void *arg)
{
	LeaseWatch *watch = arg;
	Millis now = loop_now();

	switch (watch->state)
	{
		case WATCH_STOPPED:
		case WATCH_QUEUED:
		case WATCH_BACKING_OFF:
			queue_login(watch);
			return;
		case WATCH_LOGGING_IN:
			stream_time_out(watch->shell);
			break;
		case WATCH_GREETING:
			fault_set(
				&watch->shell->fault, FAULT_TIMEOUT,
				"timeout: logged in, but no shell answers; check the account's login scripts");
			break;
		case WATCH_COLLECTING:
			await_answer(watch);
			break;
		case WATCH_ASKING:
			send_command(watch, probe_request_without_df(&watch->probe));
			enter(watch, WATCH_ASKING_AGAIN, now + settings.sample_timeout_ms / 2);
			break;
		case WATCH_ASKING_AGAIN:
			fault_set(
				&watch->shell->fault, FAULT_TIMEOUT,
				"timeout while waiting for a sample; the box is frozen, overloaded or cut off");
			break;
		case WATCH_RESTING:
			keep_the_beat(watch, now);
			ask(watch);
			break;
	}
	on_news(watch);
}

/* Connect, or start over because the lease has changed. */
void
watch_start(LeaseWatch *watch, LeaseHost *host)
{
	watch->host = host;
	watch->outbox.lease_id = watch->id;
	watch->timer.fire = on_timer;
	watch->timer.arg = watch;
	watch->ticket.admit = log_in;
	watch->ticket.arg = watch;
	watch->ticket.peer =
		hash_combine(string_hash(host->ssh.address, sizeof(Id)), host->ssh.ports[0]);
	watch->failures = 0;
	queue_login(watch);
}

/* Take a sample out of turn, as soon as the shell is free. */
void
watch_take_snapshot(LeaseWatch *watch)
{
	watch->snapshot_wanted = true;
	if (watch->state == WATCH_RESTING)
		rest(watch);
	else if (watch->state == WATCH_COLLECTING)
		await_answer(watch);
}

/* Is there a shell that is through its login scripts? */
bool
watch_has_shell(const LeaseWatch *watch)
{
	return watch->shell != NULL && watch->state != WATCH_LOGGING_IN &&
		   watch->state != WATCH_GREETING;
}

/* "on_answer" gets the lease's id and a reading, for each pid that the shell gets round to. */
void
watch_ask_processes(LeaseWatch *watch, const List *pids, ProcessCallback on_answer)
{
	send_command(watch, probe_request_processes(&watch->probe, pids, on_answer, watch->id));
	on_news(watch);
}

/* The interval may be new, and so may the folder that a failing lease lacked. */
void
watch_apply_settings(LeaseWatch *watch)
{
	if (watch->state == WATCH_RESTING)
		rest(watch);
	else if (watch->state == WATCH_BACKING_OFF)
		queue_login(watch);
}
