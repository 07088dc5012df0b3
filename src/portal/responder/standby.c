/*
 * standby.c
 *	  Keeps a write from being acknowledged before synchronous standbys have it.
 *
 * A commit whose wait is broken off succeeds all the same, and a repeat that finds
 * its rows stored commits nothing.  So we ask again, about all that is on disk.
 */
#include "postgres.h"

#include "access/xact.h"
#include "access/xlog.h"
#include "miscadmin.h"
#include "replication/syncrep.h"
#include "replication/walsender.h"
#include "replication/walsender_private.h"
#include "storage/lwlock.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "portal/responder/refusal.h"
#include "portal/responder/standby.h"

/* For what is left of the request's time, or until a cancel. */
static void
wait_for_standbys(XLogRecPtr position)
{
	TimestampTz deadline = TimestampTzPlusMilliseconds(GetCurrentStatementStartTimestamp(),
													   settings.portal_timeout_ms);

	if (GetCurrentTimestamp() >= deadline)
		return;

	HOLD_INTERRUPTS();
	enable_timeout_at(STATEMENT_TIMEOUT, deadline);
	SyncRepWaitForLSN(position, false);
	disable_all_timeouts(false);
	QueryCancelPending = false;
	RESUME_INTERRUPTS();
}

/* The wait does not tell how it ended. */
static bool
is_on_standbys(void)
{
	XLogRecPtr position = GetFlushRecPtr(NULL);
	int mode = synchronous_commit == SYNCHRONOUS_COMMIT_REMOTE_WRITE ? SYNC_REP_WAIT_WRITE
																	 : SYNC_REP_WAIT_FLUSH;
	bool is_confirmed;

	wait_for_standbys(position);
	LWLockAcquire(SyncRepLock, LW_SHARED);
	is_confirmed = WalSndCtl->lsn[mode] >= position;
	LWLockRelease(SyncRepLock);
	return is_confirmed;
}

/* Call this with the reply filled in.  A 503 would say that nothing was stored. */
void
standby_confirm(Request *request)
{
	static const ErrorData unconfirmed = {
		.sqlerrcode = HTTP_ERRCODE('5', '0', '4'),
		.message = "unconfirmed",
		.detail = "it is stored on this server, but no synchronous standby has confirmed it"};
	const Route *route = request->call.route;

	if (route != NULL && strcmp(route->method, "POST") == 0 && request->reply.code / 100 == 2 &&
		SyncRepRequested() && SyncRepStandbyNames[0] != '\0' && !is_on_standbys())
		refuse_request(request, &unconfirmed);
}
