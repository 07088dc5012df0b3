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
#include "transport/ssh.h"
#include "worker/lease_watch.h"
#include "worker/worker.h"

/* Logins are spaced out, to spare both this process and a shared sshd. */
#define LOGIN_GAP_MS 10

#define FIRST_RETRY_MS 250
#define MAX_BACKOFF_INTERVALS 4

/* A lease that has been well for this long has its errors logged afresh. */
#define FORGET_FAULTS_MS ((Millis) 10 * 60 * 1000)

/* Ticks of long intervals are rounded to this, so that leases share wake-ups. */
#define TICK_GRID_MS 250

static void on_news(void *arg);
static void admit_next_login(void *unused);

static dlist_head login_queue = DLIST_STATIC_INIT(login_queue);
static Timer login_timer = {.fire = admit_next_login};

static void
enter(LeaseWatch *watch, WatchState state, Millis due)
{
	watch->state = state;
	timer_set(&watch->timer, due);
}

void
watch_stop(LeaseWatch *watch)
{
	if (watch->state == WATCH_QUEUED)
		dlist_delete(&watch->queue_node);
	if (watch->shell != NULL)
		stream_close(watch->shell);
	watch->shell = NULL;
	watch->state = WATCH_STOPPED;
	timer_cancel(&watch->timer);
}

/* A lease that has not been failing goes first. */
static void
queue_login(LeaseWatch *watch)
{
	watch_stop(watch);
	watch->state = WATCH_QUEUED;
	if (watch->failures == 0)
		dlist_push_head(&login_queue, &watch->queue_node);
	else
		dlist_push_tail(&login_queue, &watch->queue_node);

	if (!login_timer.armed)
		timer_set(&login_timer, loop_now());
}

static void
admit_next_login(void *unused)
{
	LeaseWatch *watch;

	if (dlist_is_empty(&login_queue))
		return;
	timer_set(&login_timer, loop_now() + LOGIN_GAP_MS);

	watch = dlist_container(LeaseWatch, queue_node, dlist_pop_head_node(&login_queue));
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

/* Log a fault once, even if it takes turns with others, as those of several ports do. */
static void
log_fault(LeaseWatch *watch, const Fault *fault)
{
	uint32 hash = hash_bytes((const unsigned char *) fault->message, (int) strlen(fault->message));
	uint32 *logged = watch->logged_faults;

	if (watch->failures == 0 && loop_now() - watch->failed_at > FORGET_FAULTS_MS)
		memset(logged, 0, sizeof(watch->logged_faults));
	watch->failed_at = loop_now();

	for (size_t i = 0; i < lengthof(watch->logged_faults); i++)
	{
		if (logged[i] == hash)
			return;
	}
	memmove(logged + 1, logged, sizeof(watch->logged_faults) - sizeof(logged[0]));
	logged[0] = hash;
	ereport(LOG,
			errmsg("crabtel could not sample lease \"%s\": %s", watch->id, fault_message(fault)));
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

static void
ask(LeaseWatch *watch)
{
	watch->urgent = watch->snapshot_wanted || watch->state == WATCH_GREETING;
	watch->snapshot_wanted = false;
	send_command(watch, probe_request(&watch->probe));
	enter(watch, WATCH_ASKING, loop_now() + settings.sample_timeout_ms / 2);
}

static Millis
next_tick(const LeaseWatch *watch)
{
	Millis due = watch->sampled_for + settings.sample_interval_ms;

	if (settings.sample_interval_ms % TICK_GRID_MS == 0 &&
		settings.sample_interval_ms > TICK_GRID_MS)
		due -= due % TICK_GRID_MS;
	return due;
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
accept_sample(LeaseWatch *watch, Sample *sample)
{
	sample->captured_at = GetCurrentTimestamp();
	if (!sample_sanitize(sample))
	{
		fault_set(&watch->shell->fault, FAULT_BAD_OUTPUT,
				  "the box gave no usable figure; is it Linux, with /proc mounted?");
		return;
	}
	outbox_add_sample(&watch->outbox, sample, watch->urgent);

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
