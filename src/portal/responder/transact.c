/*
 * transact.c
 *	  A responder's transactions, which are durable and bounded in time.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "portal/protocol/bounds.h"
#include "portal/responder/transact.h"
#include "workers/runtime/transaction.h"

typedef struct Work
{
	Callback run;
	void *arg;
} Work;

static void
run_durably(void *arg)
{
	const Work *work = arg;

	/* A client that is told 200 lets go of its data. */
	if (synchronous_commit == SYNCHRONOUS_COMMIT_OFF)
		set_config_option("synchronous_commit", "local", PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL,
						  true, 0, false);
	transaction_run_with_spi(work->run, work->arg);
}

/*
 * Run "work" in a transaction, with SPI connected, for crabtel.portal_timeout at
 * most.  Returns its error, in the current memory context, or NULL.
 */
const ErrorData *
responder_transact(Callback work, void *arg)
{
	const ErrorData *error;

	/* The timeout also ends a commit's wait for a synchronous standby. */
	SetCurrentStatementStartTimestamp();
	enable_timeout_after(STATEMENT_TIMEOUT, settings.portal_timeout_ms);
	error = transaction_try(run_durably, &(Work){work, arg});
	disable_all_timeouts(false);
	QueryCancelPending = false;
	return error;
}

/* From now on, allow crabtel.portal_timeout for each MiB of a body, and at least once. */
void
responder_restart_clock(size_t body_bytes)
{
	int64 allowed_ms = (int64) Max((body_bytes + MIB - 1) / MIB, 1) * settings.portal_timeout_ms;

	/* Time that has run out stays so. */
	if (!get_timeout_active(STATEMENT_TIMEOUT))
		return;
	SetCurrentStatementStartTimestamp();
	enable_timeout_at(STATEMENT_TIMEOUT,
					  TimestampTzPlusMilliseconds(GetCurrentStatementStartTimestamp(), allowed_ms));
}
