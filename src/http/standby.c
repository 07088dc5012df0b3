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
#include "utils/timeout.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "http/refusal.h"
#include "http/standby.h"

/* Waits for what is left of the request's time. */
static bool
is_on_standbys(void)
{
	TimestampTz deadline = TimestampTzPlusMilliseconds(GetCurrentStatementStartTimestamp(),
													   settings.portal_timeout_ms);
	bool is_late;

	if (!SyncRepRequested() || SyncRepStandbyNames[0] == '\0')
		return true;
	if (GetCurrentTimestamp() >= deadline)
		return false;

	HOLD_INTERRUPTS();
	enable_timeout_at(STATEMENT_TIMEOUT, deadline);
	SyncRepWaitForLSN(GetFlushRecPtr(NULL), false);
	is_late = get_timeout_indicator(STATEMENT_TIMEOUT, false);
	disable_all_timeouts(false);
	QueryCancelPending = false;
	RESUME_INTERRUPTS();
	return !is_late && !ProcDiePending;
}

/* Call this with the reply filled in.  A 503 would have the client think that nothing was stored.
 */
void
standby_confirm(Visit *visit)
{
	static const ErrorData unconfirmed = {
		.sqlerrcode = HTTP_ERRCODE('5', '0', '4'),
		.message = "unconfirmed",
		.detail = "it is stored on this server, but no synchronous standby has confirmed it"};
	const Route *route = visit->request.route;

	if (route != NULL && strcmp(route->method, "POST") == 0 && visit->reply.code / 100 == 2 &&
		!is_on_standbys())
		refuse_visit(visit, &unconfirmed);
}
