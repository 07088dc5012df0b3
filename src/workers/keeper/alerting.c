/*
 * alerting.c
 *	  The keeper's evaluation of alerts, and their way to Alertmanager.
 *
 * Each evaluation posts all that are firing or were lately resolved.  So a post that
 * fails is not repeated: the next one says the same.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "base/settings.h"
#include "formats/text/utf8.h"
#include "pg/query.h"
#include "transport/http/http_call.h"
#include "workers/keeper/alerting.h"
#include "workers/runtime/worker.h"

#define POST_TIMEOUT_MS 10000
#define MAX_ANSWER_BYTES 65536

typedef struct Post
{
	MemoryContext memory; /* holds this struct */
	char *receiver;
	HttpRequest request;
	HttpCall call;
	bool has_started;
} Post;

static List *posts; /* one at most for each receiver, until its outcome is stored */
static Millis evaluated_at;

static bool
is_being_posted_to(const char *receiver)
{
	ListCell *cell;

	foreach(cell, posts)
	{
		if (strcmp(((Post *) lfirst(cell))->receiver, receiver) == 0)
			return true;
	}
	return false;
}

static void
on_answer(void *call)
{
	http_end(call);
}

static void
add_post(const Row *row)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel post", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	const char *alerts = text_to_utf8(row_text(row, "alerts"));
	Post *post = palloc(sizeof(Post));

	*post = (Post){
		.memory = memory,
		.receiver = row_text(row, "receiver"),
		.request = {.url = row_text(row, "url"),
					.timeout = POST_TIMEOUT_MS,
					.max_bytes = MAX_ANSWER_BYTES,
					.token_path = row_text(row, "token_path"),
					.ca_path = row_text(row, "ca_path"),
					.headers = list_make1("Content-Type: application/json"),
					.body = alerts,
					.body_length = strlen(alerts)},
		.call = {.done = on_answer, .arg = &post->call},
	};

	/* Until here, an error takes it along with the transaction. */
	MemoryContextSetParent(memory, TopMemoryContext);
	MemoryContextSwitchTo(TopMemoryContext);
	posts = lappend(posts, post);
	MemoryContextSwitchTo(caller);
}

static void
evaluate(void *unused)
{
	static KeptQuery query = {.sql = "SELECT crabtel.evaluate_alerts()"};

	query_run_with(&query, NULL, 0);
}

static void
prepare_posts(void *unused)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.alert_posts($1)"};
	uint64 count = query_run(&query, int64_argument(settings.alert_interval_ms));

	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);

		if (!is_being_posted_to(row_text(&row, "receiver")))
			add_post(&row);
	}
}

static void
store_outcome(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.record_post($1, $2)"};
	const Post *post = arg;
	const Fault *fault = &post->call.fault;

	query_run(&query, text_argument(post->receiver),
			  text_argument(fault->code != FAULT_NONE ? fault_message(fault) : NULL));
}

static void
drop_post(Post *post)
{
	http_end(&post->call);
	MemoryContextDelete(post->memory);
}

static void
advance_posts(void)
{
	static LoggedFaults logged;
	ListCell *cell;

	foreach(cell, posts)
	{
		Post *post = lfirst(cell);

		if (!post->has_started)
			http_start(&post->call, &post->request);
		post->has_started = true;
		if (http_is_under_way(&post->call))
			continue;

		if (post->call.fault.code != FAULT_NONE && fault_is_news(&post->call.fault, &logged))
			ereport(LOG,
					errmsg("crabtel could not post alerts: %s", fault_message(&post->call.fault)));
		worker_transact("noting a post of alerts", store_outcome, post);
		drop_post(post);
		posts = foreach_delete_current(posts, cell);
	}
}

void
alerting_tick(void)
{
	Millis interval = settings.alert_interval_ms;

	if (interval > 0 && (evaluated_at == 0 || loop_now() >= evaluated_at + interval))
	{
		evaluated_at = loop_now();
		worker_transact("evaluating alerts", evaluate, NULL);
		worker_transact("reading alerts", prepare_posts, NULL);
	}
	if (interval > 0)
		worker_tick_by(evaluated_at + interval);
	advance_posts();
}

void
alerting_stop(void)
{
	for (; posts != NIL; posts = list_delete_last(posts))
		drop_post(llast(posts));
}
