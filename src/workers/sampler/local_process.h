/*
 * local_process.h
 *	  Looks at a process on the database host.
 */
#ifndef CRABTEL_LOCAL_PROCESS_H
#define CRABTEL_LOCAL_PROCESS_H

#include "probe/process_reading.h"

extern ProcessReading local_process_read(int pid);

#endif
