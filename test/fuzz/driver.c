/*
 * driver.c
 *	  Runs libFuzzer inside a throw-away backend, since the parsers need the server.
 */
#include "postgres.h"

#include <signal.h>

#include "fmgr.h"
#include "storage/latch.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "targets.h"

#define MAX_ARGUMENTS 32

extern int LLVMFuzzerRunDriver(int *argc, char ***argv, int (*test)(const uint8 *, size_t));

static void (*target)(const char *data, size_t length);

STAND_IN(AddWaitEventToSet);

/* There is no postmaster to outlive. */
int
__wrap_AddWaitEventToSet(WaitEventSet *set, uint32 events, pgsocket fd, Latch *latch, void *arg)
{
	return events == WL_EXIT_ON_PM_DEATH ? 0
										 : __real_AddWaitEventToSet(set, events, fd, latch, arg);
}

/* libFuzzer hands over a buffer of the exact size, so ASan sees a read past its end. */
static int
test_one_input(const uint8 *data, size_t length)
{
	PG_TRY();
	{
		target((const char *) data, length);
	}
	PG_CATCH();
	{
		EmitErrorReport();
		abort();
	}
	PG_END_TRY();
	MemoryContextReset(CurrentMemoryContext);
	return 0;
}

/* SQL: take a target's name and libFuzzer's arguments, between spaces.  Ends the process. */
PG_FUNCTION_INFO_V1(crabtel_fuzz);
Datum
crabtel_fuzz(PG_FUNCTION_ARGS)
{
	char *words[MAX_ARGUMENTS + 1] = {0};
	char **arguments = words;
	char *command = text_to_cstring(PG_GETARG_TEXT_PP(0));
	int count = 0;

	do
		words[count++] = strsep(&command, " ");
	while (command != NULL && count < MAX_ARGUMENTS);

	target = (typeof(target)) load_external_function(
		"crabtel", psprintf("crabtel_fuzz_%s", words[0]), true, NULL);
	loop_init();

	/* libFuzzer leaves alone a signal that has a handler. */
	pqsignal(SIGALRM, SIG_DFL);
	pqsignal(SIGINT, SIG_DFL);
	pqsignal(SIGTERM, SIG_DFL);

	MemoryContextSwitchTo(
		AllocSetContextCreate(CurrentMemoryContext, "fuzz input", ALLOCSET_DEFAULT_SIZES));
	exit(LLVMFuzzerRunDriver(&count, &arguments, test_one_input));
}
