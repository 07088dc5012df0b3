/*
 * container_log.h
 *	  Takes lines out of the wrapping that CRI runtimes and Docker give them.
 */
#ifndef CRABTEL_CONTAINER_LOG_H
#define CRABTEL_CONTAINER_LOG_H

#include "lib/stringinfo.h"

#include "formats/records/framer.h"

/* A long line comes in fragments, and the other stream's lines may stand between them. */
typedef struct PartialLine
{
	StringInfoData text;
	int64 first_line; /* 0 if there is no fragment */
} PartialLine;

/* Zero it to begin with. */
typedef struct ContainerLog
{
	PartialLine streams[2];
	Framer unwrapped; /* what is left of the latest whole line */
	int64 unwrapped_line;
} ContainerLog;

extern bool container_log_next(ContainerLog *log, Framer *framer, Record *record);

#endif
