/*
 * topology.c
 *	  The target for an lstopo export, and for what crabtel_hwloc prints of it.
 */
#include "postgres.h"

#include "targets.h"

/* hwloc runs in a process of its own, so no coverage guides this. */
FUZZ_TARGET(topology)
{
	const char *xml = as_text(data, length);
	ErrorData *error = try_sql("SELECT * FROM crabtel.topology(convert_from($1, 'UTF8'))",
							   (Span){xml, strlen(xml)});

	if (error != NULL && error->sqlerrcode != ERRCODE_INVALID_XML_DOCUMENT)
		ReThrowError(error);
}
