/*
 * subtransaction.c
 *	  Work that may fail without ending its transaction.
 */
#include "postgres.h"

#include "access/xact.h"
#include "utils/resowner.h"

#include "pg/subtransaction.h"

/* Returns 0, or the code of an expected error, with the work undone.  Other errors are raised. */
int
subtransaction_try(void (*work)(void *arg), void *arg, bool (*is_expected)(int code))
{
	MemoryContext caller = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	volatile int code = 0;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(caller);
	PG_TRY();
	{
		work(arg);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		ErrorData *error;

		MemoryContextSwitchTo(caller);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
		CurrentResourceOwner = owner;

		if (!is_expected(error->sqlerrcode))
			ReThrowError(error);
		code = error->sqlerrcode;
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
	CurrentResourceOwner = owner;
	return code;
}
