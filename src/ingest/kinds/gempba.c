/*
 * gempba.c
 *	  Kind gempba: the broadcasts of a GemPBA center, into jobs and their frames.
 */
#include "postgres.h"

#include "ingest/intake.h"
#include "storage/jobs/job.h"

static void *
begin(Intake *intake)
{
	return job_writer_open(intake->source);
}

static const char *
take(Intake *intake, void *writer, const Record *record)
{
	Broadcast line;
	const char *problem = gempba_read_line(record->data, record->length, &line);

	if (problem == NULL)
		problem = intake_assign_workspace(intake, &line.workspace);
	return problem ? problem : job_writer_add(writer, &line);
}

static void
finish(Intake *intake, void *writer)
{
	job_writer_close(writer);
}

const Kind gempba_kind = {
	.name = "gempba",
	.max_record_bytes = (size_t) 128 * 1024 * 1024,
	.keeps_records = true,
	.is_snapshots = true,
	.begin = begin,
	.take = take,
	.finish = finish,
};
