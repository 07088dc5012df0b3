/*
 * request_log.c
 *	  Writes a responder's requests to http_requests.
 *
 * They go in batches, after their answers, and wait neither for a lock nor for the
 * disk.  Only the route's pattern is kept, since a path or a query may hold a secret.
 * A stranger's request belongs to no workspace, and is only counted.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/fault.h"
#include "formats/text/credentials.h"
#include "portal/responder/request_log.h"
#include "portal/responder/transact.h"
#include "storage/logs/logs.h"

/* While the log cannot be written, later requests are left out. */
#define MAX_PENDING 10000

static MemoryContext pending_memory;
static List *pending; /* of LogEntry */
static Millis due;

static void
set_text(LogEntry *entry, int column, const char *text)
{
	if (text != NULL)
		entry_set(entry, column,
				  CStringGetTextDatum(mask_credentials(valid_text(pnstrdup(text, LOG_MAX_ID_BYTES)),
													   strlen(text) > LOG_MAX_ID_BYTES)));
}

static LogEntry *
entry_for(const Request *request)
{
	const Message *message = request->message;
	TimestampTz received_at = strtoll(message->fields[FIELD_RECEIVED_AT], NULL, 10);
	LogEntry *entry = palloc(sizeof(LogEntry));

	entry_clear(entry);
	entry_set(entry, LOG_TS, TimestampTzGetDatum(received_at));
	entry_set(entry, LOG_WORKSPACE, CStringGetTextDatum(request->workspace));
	entry_set(entry, REQUEST_ACTOR_ID, CStringGetTextDatum(request->actor));
	entry_set(entry, REQUEST_STATUS, Int32GetDatum(request->reply.code));
	entry_set(entry, REQUEST_DURATION,
			  Float8GetDatum((double) Max(GetCurrentTimestamp() - received_at, 0) / 1000));
	set_text(entry, REQUEST_ID, request->reply.fields[FIELD_REQUEST_ID]);
	set_text(entry, REQUEST_METHOD, message->fields[FIELD_METHOD]);
	set_text(entry, REQUEST_ROUTE,
			 request->call.route ? request->call.route->pattern : request->pattern);
	set_text(entry, REQUEST_IP, message->fields[FIELD_ADDRESS]);
	set_text(entry, REQUEST_USER_AGENT, message->fields[FIELD_USER_AGENT]);
	return entry;
}

void
request_log_add(const Request *request)
{
	MemoryContext caller;

	if (request->workspace == NULL || request->message->code == PURPOSE_FOLLOW ||
		request->reply.code == 100 || list_length(pending) == MAX_PENDING)
		return;

	if (pending_memory == NULL)
		pending_memory =
			AllocSetContextCreate(TopMemoryContext, "crabtel requests", ALLOCSET_DEFAULT_SIZES);
	if (pending == NIL)
		due = loop_now() + REQUEST_LOG_DELAY_MS;

	caller = MemoryContextSwitchTo(pending_memory);
	pending = lappend(pending, entry_for(request));
	MemoryContextSwitchTo(caller);
}

bool
request_log_is_empty(void)
{
	return pending == NIL;
}

static void
store_pending(void *unused)
{
	LogWriter *writer;
	ListCell *cell;

	/* From any lower source, a value would outlast the transaction. */
	set_config_option("lock_timeout", "10ms", PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0,
					  false);
	set_config_option("synchronous_commit", "off", PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true,
					  0, false);

	writer = log_open(&http_requests);
	foreach(cell, pending)
	{
		LogEntry entry = *(LogEntry *) lfirst(cell);

		log_append(writer, &entry);
	}
	log_close(writer);
}

/* Write what is pending, if it is time. */
void
request_log_flush(bool is_last)
{
	const ErrorData *error;

	if (pending == NIL || (!is_last && loop_now() < due))
		return;

	error = responder_transact(store_pending, NULL);
	due = loop_now() + REQUEST_LOG_DELAY_MS;
	if (error != NULL && error_is_passing(error->sqlerrcode))
		return;

	if (error != NULL)
		ereport(LOG, errmsg("crabtel could not log %d requests: %s", list_length(pending),
							error->message));
	pending = NIL;
	MemoryContextReset(pending_memory);
}
