/*
 * errand.c
 *	  One piece of work in another database, done as the current role.
 *
 * A process connects only once, so a background worker goes in our place.  It
 * commits by itself, and does not outlast the call.  Its errors become ours.
 * pg_hba.conf is not asked, so the work must never be SQL of a user's choosing.
 */
#include "postgres.h"

#include "access/xact.h"
#include "executor/spi.h"
#include "libpq/pqformat.h"
#include "libpq/pqmq.h"
#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/ipc.h"
#include "storage/proc.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

#include "workers/runtime/database.h"
#include "workers/runtime/errand.h"
#include "workers/runtime/registry.h"

#define QUEUE_BYTES 8192

/* Types of message, as in the frontend protocol. */
#define MESSAGE_ANSWER 'D'
#define MESSAGE_ERROR 'E'

/* A segment holds the queue, and then this. */
typedef struct Errand
{
	Oid database;
	Oid role;
	char request[FLEXIBLE_ARRAY_MEMBER];
} Errand;

static Errand *
errand_in(dsm_segment *segment)
{
	return (Errand *) ((char *) dsm_segment_address(segment) + QUEUE_BYTES);
}

static BackgroundWorkerHandle *
start_worker(const char *name, dsm_segment *segment)
{
	BackgroundWorkerHandle *handle;
	BackgroundWorker worker = describe_worker(name, UInt32GetDatum(dsm_segment_handle(segment)));

	strlcpy(worker.bgw_type, "crabtel errand", BGW_MAXLEN);
	snprintf(worker.bgw_name, BGW_MAXLEN, "crabtel errand for PID %d", MyProcPid);
	if (!RegisterDynamicBackgroundWorker(&worker, &handle))
		ereport(ERROR, errcode(ERRCODE_CONFIGURATION_LIMIT_EXCEEDED),
				errmsg("no background worker slot is free"),
				errdetail("One is needed for a moment, to work in another database."),
				errhint("Try again, or raise max_worker_processes and restart the server."));
	return handle;
}

static void
stop_worker(int code, Datum handle)
{
	TerminateBackgroundWorker((BackgroundWorkerHandle *) DatumGetPointer(handle));
}

/* What ends the worker only ends our statement. */
static void
rethrow(StringInfo message)
{
	ErrorData error;

	pq_parse_errornotice(message, &error);
	error.elevel = ERROR;
	ThrowErrorData(&error);
}

static char *
await_answer(shm_mq_handle *queue)
{
	Size length;
	void *data;

	while (shm_mq_receive(queue, &length, &data, false) == SHM_MQ_SUCCESS)
	{
		StringInfoData message;
		int type;

		initStringInfo(&message);
		appendBinaryStringInfo(&message, data, (int) length);
		type = pq_getmsgbyte(&message);
		if (type == MESSAGE_ANSWER)
			return message.data + message.cursor;
		if (type == MESSAGE_ERROR)
			rethrow(&message);
	}
	ereport(ERROR, errcode(ERRCODE_CONNECTION_FAILURE),
			errmsg("the background worker ended without an answer"),
			errhint("See the server log."));
}

char *
errand_run(const char *name, Oid database, const char *request)
{
	size_t request_size = strlen(request) + 1;
	dsm_segment *segment = dsm_create(QUEUE_BYTES + sizeof(Errand) + request_size, 0);
	shm_mq *queue = shm_mq_create(dsm_segment_address(segment), QUEUE_BYTES);
	Errand *errand = errand_in(segment);
	BackgroundWorkerHandle *worker;
	char *answer;

	errand->database = database;
	errand->role = GetUserId();
	memcpy(errand->request, request, request_size);
	shm_mq_set_receiver(queue, MyProc);

	worker = start_worker(name, segment);
	PG_ENSURE_ERROR_CLEANUP(stop_worker, PointerGetDatum(worker));
	{
		answer = await_answer(shm_mq_attach(queue, segment, worker));
		dsm_detach(segment);

		/* The next call may need its slot. */
		WaitForBackgroundWorkerShutdown(worker);
	}
	PG_END_ENSURE_ERROR_CLEANUP(stop_worker, PointerGetDatum(worker));
	return answer;
}

void
errand_main(Datum argument, ErrandWork work)
{
	dsm_segment *segment;
	const Errand *errand;
	StringInfoData answer;

	pqsignal(SIGTERM, die);
	BackgroundWorkerUnblockSignals();

	/* It is gone if the caller was cancelled. */
	segment = dsm_attach(DatumGetUInt32(argument));
	if (segment == NULL)
		return;
	errand = errand_in(segment);
	shm_mq_set_sender(dsm_segment_address(segment), MyProc);
	pq_redirect_to_shm_mq(segment, shm_mq_attach(dsm_segment_address(segment), segment, NULL));

	database_connect_as(errand->database, errand->role);
	database_pin_settings("local");

	/* Nothing else is kept waiting here, and the caller can cancel. */
	SetConfigOption("lock_timeout", "0", PGC_SUSET, PGC_S_OVERRIDE);

	pq_beginmessage(&answer, MESSAGE_ANSWER);
	SetCurrentStatementStartTimestamp();
	StartTransactionCommand();
	SPI_connect();
	PushActiveSnapshot(GetTransactionSnapshot());
	appendStringInfoString(&answer, work(errand->request));
	PopActiveSnapshot();
	SPI_finish();
	CommitTransactionCommand();
	pq_endmessage(&answer);
}
