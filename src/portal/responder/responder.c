/*
 * responder.c
 *	  A process that runs the portal's queries.
 *
 * It takes one request at a time from the listener, never touches a socket, and
 * ends when the listener lets go of it.
 */
#include "postgres.h"

#include <malloc.h>

#include "common/pg_prng.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "storage/proc.h"
#include "storage/shm_mq.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/memutils.h"

#include "base/settings.h"
#include "portal/protocol/bounds.h"
#include "portal/responder/answer.h"
#include "portal/responder/request_log.h"
#include "portal/responder/standby.h"
#include "workers/runtime/database.h"
#include "workers/runtime/transaction.h"

#define IDLE_WAKE_MS 5000

static Mailbox *mailbox;

PGDLLEXPORT void crabtel_responder_main(Datum segment_handle);

static void
connect_to_database(void)
{
	database_connect(settings.database);
	database_pin_settings(NULL);
	SetConfigOption("lock_timeout", LOCK_TIMEOUT, PGC_SUSET, PGC_S_OVERRIDE);
	SetConfigOption("row_security", "on", PGC_SUSET, PGC_S_OVERRIDE);
	SetConfigOption("extra_float_digits", "1", PGC_SUSET, PGC_S_OVERRIDE);
}

static char *
new_request_id(void)
{
	uint64 number = pg_prng_uint64(&pg_global_prng_state);

	return psprintf("req_%016llx", (unsigned long long) number);
}

/* Returns false if the listener has gone. */
static bool
answer(shm_mq_handle *replies, const Message *message)
{
	Request request = {.memory = CurrentMemoryContext,
					   .message = message,
					   .mailbox = mailbox,
					   .reply.fields = {[FIELD_REQUEST_ID] = new_request_id()}};
	StringInfoData head;
	shm_mq_iovec parts[2];

	pgstat_report_activity(STATE_RUNNING, "answering a request");
	request_answer(&request);
	standby_confirm(&request);
	request.reply.fields[FIELD_ROUTE] = request.call.route ? request.call.route->pattern : NULL;
	request_log_add(&request);
	pgstat_report_activity(STATE_IDLE, NULL);

	initStringInfo(&head);
	message_write_head(&request.reply, &head);
	parts[0] = (shm_mq_iovec){head.data, head.len};
	parts[1] = (shm_mq_iovec){request.reply.body.data, request.reply.body.length};

	/* There is no query left to cancel. */
	HOLD_CANCEL_INTERRUPTS();
	if (shm_mq_sendv(replies, parts, lengthof(parts), false, true) != SHM_MQ_SUCCESS)
		return false;
	RESUME_CANCEL_INTERRUPTS();
	return true;
}

static void
rest(void)
{
	long timeout = request_log_is_empty() ? IDLE_WAKE_MS : REQUEST_LOG_DELAY_MS;

	pgstat_report_stat(false);
	WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, timeout, PG_WAIT_EXTENSION);
	ResetLatch(MyLatch);
}

static void
serve(shm_mq_handle *requests, shm_mq_handle *replies)
{
	MemoryContext memory =
		AllocSetContextCreate(TopMemoryContext, "crabtel request", ALLOCSET_DEFAULT_SIZES);
	bool has_listener = shm_mq_send(replies, 0, NULL, false, true) == SHM_MQ_SUCCESS;

	while (has_listener)
	{
		Message message;
		Size length;
		void *data;

		MemoryContextSwitchTo(memory);
		MemoryContextReset(memory);
		transaction_idle();

		switch (shm_mq_receive(requests, &length, &data, true))
		{
			case SHM_MQ_SUCCESS:
				message = message_read(data, length);
				has_listener = answer(replies, &message);
				break;
			case SHM_MQ_WOULD_BLOCK:
				rest();
				break;
			case SHM_MQ_DETACHED:
				has_listener = false;
				break;
		}
		request_log_flush(!has_listener);
	}
}

/*
 * Planning a page takes megabytes.  glibc would give them back to the kernel after
 * each answer, and have every page of them faulted in again for the next.
 */
static void
keep_freed_memory(void)
{
#ifdef __GLIBC__
	mallopt(M_TRIM_THRESHOLD, 16 * MIB);
	mallopt(M_MMAP_THRESHOLD, 16 * MIB);
#endif
}

void
crabtel_responder_main(Datum segment_handle)
{
	dsm_segment *segment;
	shm_mq *requests;
	shm_mq *replies;

	pqsignal(SIGTERM, die);
	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	BackgroundWorkerUnblockSignals();

	segment = dsm_attach(DatumGetUInt32(segment_handle));
	if (segment == NULL)
		return;
	mailbox = dsm_segment_address(segment);
	requests = (shm_mq *) mailbox->requests;
	replies = (shm_mq *) mailbox->replies;
	shm_mq_set_receiver(requests, MyProc);
	shm_mq_set_sender(replies, MyProc);

	keep_freed_memory();
	connect_to_database();
	MemoryContextSwitchTo(TopMemoryContext);
	serve(shm_mq_attach(requests, segment, NULL), shm_mq_attach(replies, segment, NULL));
}
