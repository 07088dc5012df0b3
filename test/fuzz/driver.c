/*
 * driver.c
 *	  Runs libFuzzer inside a throw-away backend, since the parsers need the server.
 */
#include "postgres.h"

#include <signal.h>

#include "fmgr.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "targets.h"

#define MAX_ARGUMENTS 32

extern int LLVMFuzzerRunDriver(int *argc, char ***argv, int (*test)(const uint8 *, size_t));

static const FuzzTarget *target = fuzz_targets;

/* libFuzzer hands over a buffer of the exact size, so ASan sees a read past its end. */
static int
test_one_input(const uint8 *data, size_t length)
{
	PG_TRY();
	{
		target->run((const char *) data, length);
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

	while (target->name != NULL && strcmp(target->name, words[0]) != 0)
		target++;
	if (target->name == NULL)
		elog(FATAL, "there is no target \"%s\"", words[0]);

	/* libFuzzer leaves alone a signal that has a handler. */
	pqsignal(SIGALRM, SIG_DFL);
	pqsignal(SIGINT, SIG_DFL);
	pqsignal(SIGTERM, SIG_DFL);

	MemoryContextSwitchTo(
		AllocSetContextCreate(CurrentMemoryContext, "fuzz input", ALLOCSET_DEFAULT_SIZES));
	exit(LLVMFuzzerRunDriver(&count, &arguments, test_one_input));
}
