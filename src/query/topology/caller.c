/*
 * caller.c
 *	  Runs crabtel_hwloc for topology().
 */
#include "postgres.h"

#include <sys/wait.h>

#include "fmgr.h"
#include "lib/stringinfo.h"
#include "miscadmin.h"
#include "storage/fd.h"
#include "utils/builtins.h"
#include "utils/wait_event.h"

#include "base/versions.h"
#include "query/topology/program.h"

#define MAX_OUTPUT_BYTES (16 * 1024 * 1024)

/* The server removes it at the end of the transaction, if we do not. */
static File
write_temporary_file(text *xml)
{
	int length = (int) VARSIZE_ANY_EXHDR(xml);
	File file;

	if (length > HWLOC_MAX_XML_BYTES)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("the XML is larger than %d MiB", HWLOC_MAX_XML_BYTES >> 20));

	file = OpenTemporaryFile(false);
	if (FileWrite(file, VARDATA_ANY(xml), length, 0, PG_WAIT_EXTENSION) != length)
		ereport(ERROR, errcode_for_file_access(),
				errmsg("could not write to file \"%s\": %m", FilePathName(file)));
	return file;
}

/* Returns the status as wait() gives it.  The program limits its own time. */
static int
run_command(const char *command, StringInfo output)
{
	FILE *pipe = OpenPipeStream(command, PG_BINARY_R);
	char buffer[8192];
	size_t length;

	if (pipe == NULL)
		ereport(ERROR, errcode_for_file_access(), errmsg("could not run %s: %m", HWLOC_PROGRAM));
	while (output->len < MAX_OUTPUT_BYTES && (length = fread(buffer, 1, sizeof(buffer), pipe)) > 0)
		appendBinaryStringInfo(output, buffer, (int) length);
	return ClosePipeStream(pipe);
}

/* SQL: the program's output for an lstopo export, or for this host. */
PG_FUNCTION_INFO_V1(crabtel_run_hwloc);
Datum
crabtel_run_hwloc(PG_FUNCTION_ARGS)
{
	char *command = psprintf("exec \"%s/%s\" 2>/dev/null", pkglib_path, HWLOC_PROGRAM);
	File input = PG_ARGISNULL(0) ? -1 : write_temporary_file(PG_GETARG_TEXT_PP(0));
	StringInfoData output;
	int status;

	initStringInfo(&output);
	status = run_command(
		input < 0 ? command : psprintf("%s - <\"%s\"", command, FilePathName(input)), &output);
	if (input >= 0)
		FileClose(input);
	CHECK_FOR_INTERRUPTS();

	if (status != 0 && (input < 0 || (WIFEXITED(status) && WEXITSTATUS(status) != EXIT_FAILURE)))
		ereport(ERROR, errcode(ERRCODE_EXTERNAL_ROUTINE_EXCEPTION),
				errmsg("%s failed: %s", HWLOC_PROGRAM, wait_result_to_str(status)));
	if (status != 0 || output.len >= MAX_OUTPUT_BYTES)
		ereport(ERROR, errcode(ERRCODE_INVALID_XML_DOCUMENT),
				errmsg("hwloc could not read the XML as a topology"),
				errhint("Give the unchanged output of \"lstopo --of xml\"."));
	PG_RETURN_TEXT_P(cstring_to_text_with_len(output.data, output.len));
}
