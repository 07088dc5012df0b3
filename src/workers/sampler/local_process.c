/*
 * local_process.c
 *	  Looks at a process on the database host.
 */
#include "postgres.h"

#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

#include "funcapi.h"

#include "pg/row.h"
#include "workers/sampler/local_process.h"

/* The kernel hands over each of our files in one read, and none is nearly as long. */
typedef char FileText[2048];

static bool
read_file(const char *path, FileText text)
{
	int file = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length;

	if (file < 0)
		return false;
	length = read(file, text, sizeof(FileText) - 1);
	close(file);

	text[Max(length, 0)] = '\0';
	return length > 0;
}

static bool
read_process_file(int pid, const char *name, FileText text)
{
	char path[64];

	snprintf(path, sizeof(path), "/proc/%d/%s", pid, name);
	return read_file(path, text);
}

/* Start times go by this clock, and in a container /proc/uptime may not. */
static double
seconds_since_boot(void)
{
	struct timespec now;

	clock_gettime(CLOCK_BOOTTIME, &now);
	return (double) now.tv_sec + (double) now.tv_nsec / 1e9;
}

/* Raises no error.  "stat" is read last, so that it vouches for the rest. */
ProcessReading
local_process_read(int pid)
{
	ProcessReading reading = process_reading_of(pid);
	FileText text;

	if (read_file("/proc/sys/kernel/random/boot_id", text))
		process_read_boot_id(&reading, text);
	if (read_process_file(pid, "io", text))
		process_read_sections(&reading, text, "\n");

	/* /proc can hide a process, but not from kill(). */
	if (read_process_file(pid, "stat", text))
		process_read_stat(&reading, text, (double) sysconf(_SC_PAGESIZE));
	else if (pid <= 0 || (kill(pid, 0) != 0 && errno == ESRCH))
		reading.presence = PROCESS_ABSENT;

	reading.uptime = seconds_since_boot();
	return reading;
}

/* SQL: the live view of a process.  Its CPU use is the mean over its life, as in ps. */
PG_FUNCTION_INFO_V1(crabtel_process_metrics);
Datum
crabtel_process_metrics(PG_FUNCTION_ARGS)
{
	ProcessReading reading = local_process_read(PG_GETARG_INT32(0));
	double age = process_age(&reading);
	TupleDesc row_type;
	Row row;

	if (reading.presence == PROCESS_ABSENT)
		ereport(ERROR, errcode(ERRCODE_NO_DATA_FOUND),
				errmsg("process %d is not running on the database host", reading.pid),
				errhint("Give the pid as the server sees it; a container has pids of its own."));
	if (reading.presence == PROCESS_UNREADABLE)
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("could not read /proc/%d/stat", reading.pid),
				errhint("The mount option hidepid, or systemd's ProtectProc, may hide it."));
	if (get_call_result_type(fcinfo, NULL, &row_type) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");

	row = row_of_nulls(BlessTupleDesc(row_type));
	row_put(&row, "pid", INT4OID, Int32GetDatum(reading.pid));
	row_put_count(&row, "uptime_seconds", age);
	row_put_real(&row, "host_cpu_percent", round(reading.cpu_seconds / age * 10000) / 100);
	row_put_count(&row, "host_rss_bytes", reading.resident_bytes);
	row_put_count(&row, "host_vsz_bytes", reading.virtual_bytes);
	row_put_count(&row, "threads", reading.threads);
	PG_RETURN_DATUM(HeapTupleGetDatum(row_to_tuple(&row)));
}
