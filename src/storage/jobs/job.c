/*
 * job.c
 *	  Finds the job that a GemPBA line belongs to, and stores its frames.
 *
 * Schema 1 has no run id, so a restart has to be recognized: the center is
 * another process, or time goes on while the counts start over.  A line from
 * the time that a job already covers is a repeat, which makes loading a capture
 * twice harmless.  Nothing is remembered between transactions.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "utils/timestamp.h"

#include "pg/query.h"
#include "storage/common/contention.h"
#include "storage/jobs/frames.h"
#include "storage/jobs/job.h"

/* elapsed_seconds is whole, so two lines of a run may disagree on its start by this much. */
#define START_TOLERANCE (2 * USECS_PER_SEC)

/* The longest interval of a center, and a minute. */
#define MAX_LEAP (11 * USECS_PER_MINUTE)

typedef struct GempbaJob
{
	char *id;
	char *workspace;
	char *run_id;
	const char *center;
	TimestampTz started_at;
	TimestampTz first_seen_at;
	TimestampTz last_seen_at;
	int64 elapsed_seconds;
	bool paused;
	bool final;
	int64 topology_hash;
	FrameBatch *frames;
} GempbaJob;

struct JobWriter
{
	const char *source;
	GempbaJob *job; /* that of the latest line */
};

JobWriter *
job_writer_open(const char *source)
{
	JobWriter *writer = palloc0(sizeof(JobWriter));

	writer->source = source;
	return writer;
}

static TimestampTz
start_of(const Broadcast *line)
{
	return line->ts - line->elapsed_seconds * USECS_PER_SEC;
}

/* The job in the result of the latest query. */
static GempbaJob *
fetch_job(void)
{
	Row row = query_row(0);
	GempbaJob *job = palloc(sizeof(GempbaJob));

	*job = (GempbaJob){
		.id = row_text(&row, "id"),
		.workspace = row_text(&row, "workspace_id"),
		.run_id = row_text(&row, "run_id"),
		.center = row_text(&row, "center"),
		.started_at = row_time(&row, "started_at"),
		.first_seen_at = row_time(&row, "first_seen_at"),
		.last_seen_at = row_time(&row, "last_seen_at"),
		.elapsed_seconds = row_int64(&row, "elapsed_seconds"),
		.paused = row_bool(&row, "paused"),
		.final = row_bool(&row, "final"),
		.topology_hash = row_int64(&row, "topology_hash"),
	};
	job->frames = frames_begin(job->id);
	return job;
}

static void
save_job(JobWriter *writer)
{
	static KeptQuery query = {
		.sql = "SELECT crabtel_private.update_job($1, $2, $3, $4, $5, $6, $7, $8)"};
	const GempbaJob *job = writer->job;

	if (job == NULL)
		return;
	query_run(&query, text_argument(job->id), text_argument(job->center),
			  time_argument(job->first_seen_at), time_argument(job->last_seen_at),
			  int64_argument(job->elapsed_seconds), bool_argument(job->paused),
			  bool_argument(job->final), int64_argument(job->topology_hash));
	frames_end(job->frames);
	writer->job = NULL;
}

/* Make the stored job that comes closest to the line the current one, if there is any. */
static void
find_job(JobWriter *writer, const Broadcast *line, const char *center)
{
	static KeptQuery query = {.sql =
								  "SELECT * FROM crabtel_private.find_job($1, $2, $3, $4, $5, $6)"};

	/* Two writers of one source would each create the job. */
	take_turn("job", line->workspace, writer->source);
	save_job(writer);
	if (query_run(&query, text_argument(line->workspace), text_argument(writer->source),
				  text_argument(line->run_id), text_argument(center), time_argument(line->ts),
				  time_argument(start_of(line))) > 0)
		writer->job = fetch_job();
}

static void
create_job(JobWriter *writer, const Broadcast *line)
{
	static KeptQuery query = {
		.sql = "SELECT * FROM crabtel_private.create_job($1, $2, $3, $4, $5, $6)"};

	/* The closest job was just found, and has not changed. */
	if (writer->job != NULL)
		frames_end(writer->job->frames);
	query_run(&query, text_argument(line->workspace), text_argument(writer->source),
			  text_argument(line->run_id), int64_argument(line->schema_version),
			  time_argument(line->ts), time_argument(start_of(line)));
	writer->job = fetch_job();
}

/* Connecting late to a restarted center shows higher counts, and not lower ones. */
static bool
began_after(const GempbaJob *job, const Broadcast *line)
{
	return line->elapsed_seconds > job->elapsed_seconds &&
		   start_of(line) > job->last_seen_at + START_TOLERANCE;
}

static bool
belongs_to(const GempbaJob *job, const Broadcast *line, const char *center)
{
	if (strcmp(job->workspace, line->workspace) != 0)
		return false;
	if (job->run_id != NULL || line->run_id != NULL)
		return job->run_id != NULL && line->run_id != NULL &&
			   strcmp(job->run_id, line->run_id) == 0;
	if (job->center != NULL && center != NULL ? strcmp(job->center, center) != 0
											  : began_after(job, line))
		return false;

	if (line->ts < job->first_seen_at)
		return llabs(start_of(line) - job->started_at) <= START_TOLERANCE;
	return line->ts < job->last_seen_at ||
		   (line->elapsed_seconds >= job->elapsed_seconds && !frames_start_over(job->frames, line));
}

static void
store_topology(GempbaJob *job, const Broadcast *line, int64 hash)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.add_topology($1, $2, $3)"};
	Topology topology;

	gempba_read_topology(line->topology, &topology);
	if (topology.jsonb != 0)
		query_run(&query, text_argument(job->id), time_argument(line->ts),
				  {.type = JSONBOID, .value = topology.jsonb});
	job->topology_hash = hash;
	job->center = topology.center ? topology.center : job->center;
}

/* Returns why the line is rejected, or NULL.  It must name its workspace. */
const char *
job_writer_add(JobWriter *writer, const Broadcast *line)
{
	Topology topology = {0};
	int64 hash = 0;
	GempbaJob *job;

	if (writer->job == NULL)
		find_job(writer, line, NULL);

	/* Every line repeats the topology, but only a new one is worth reading. */
	if (line->topology.length > 0)
	{
		const char *problem = NULL;

		hash = (int64) hash_bytes_extended((const unsigned char *) line->topology.data,
										   (int) line->topology.length, 0);
		if (writer->job != NULL && writer->job->topology_hash == hash)
			topology.center = writer->job->center;
		else
			problem = gempba_read_topology(line->topology, &topology);
		if (problem != NULL)
			return problem;
	}

	if (writer->job == NULL || !belongs_to(writer->job, line, topology.center))
		find_job(writer, line, topology.center);
	if (writer->job == NULL || !belongs_to(writer->job, line, topology.center))
		create_job(writer, line);

	/* The ring would move on to that time, and take no frame until then. */
	job = writer->job;
	if (line->ts > Max(job->last_seen_at, GetCurrentTimestamp()) + MAX_LEAP)
		return "\"ts\" is far ahead of both the job's last line and the database's clock";

	job->first_seen_at = Min(job->first_seen_at, line->ts);
	job->final |= line->final;
	if (line->ts >= job->last_seen_at)
	{
		job->last_seen_at = line->ts;
		job->elapsed_seconds = line->elapsed_seconds;
		job->paused = line->paused;
		if (line->topology.length > 0 && hash != job->topology_hash)
			store_topology(job, line, hash);
	}
	frames_add(job->frames, line);
	return NULL;
}

void
job_writer_close(JobWriter *writer)
{
	save_job(writer);
}
