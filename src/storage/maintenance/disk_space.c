/*
 * disk_space.c
 *	  The room on the file system of one of the server's folders.
 */
#include "postgres.h"

#include <sys/statvfs.h>

#include "access/htup_details.h"
#include "funcapi.h"
#include "utils/builtins.h"

/* SQL: the bytes that df calls size, used and available.  NULL if the folder cannot be reached. */
PG_FUNCTION_INFO_V1(crabtel_disk_space);
Datum
crabtel_disk_space(PG_FUNCTION_ARGS)
{
	struct statvfs disk;
	TupleDesc type;
	Datum values[3];
	bool nulls[lengthof(values)] = {0};

	if (get_call_result_type(fcinfo, NULL, &type) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	if (statvfs(text_to_cstring(PG_GETARG_TEXT_PP(0)), &disk) != 0)
		PG_RETURN_NULL();

	values[0] = Int64GetDatum((int64) (disk.f_blocks * disk.f_frsize));
	values[1] = Int64GetDatum((int64) ((disk.f_blocks - disk.f_bfree) * disk.f_frsize));
	values[2] = Int64GetDatum((int64) (disk.f_bavail * disk.f_frsize));
	PG_RETURN_DATUM(HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(type), values, nulls)));
}
