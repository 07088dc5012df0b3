/*
 * job.h
 *	  Finds the job that a GemPBA line belongs to, and stores its frames.
 */
#ifndef CRABTEL_JOB_H
#define CRABTEL_JOB_H

#include "formats/gempba/gempba.h"

typedef struct JobWriter JobWriter;

extern JobWriter *job_writer_open(const char *source);
extern const char *job_writer_add(JobWriter *writer, const Broadcast *line);
extern void job_writer_close(JobWriter *writer);

#endif
