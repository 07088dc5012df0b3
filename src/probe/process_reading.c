/*
 * process_reading.c
 *	  One look at a process, from the files of /proc.
 *
 * The text is untrusted, even on the database host: a process chooses its name.
 */
#include "postgres.h"

#include <math.h>

#include "probe/process_reading.h"
#include "probe/sample.h"
#include "probe/words.h"

/* Fields of /proc/PID/stat, numbered as in proc(5). */
#define STAT_STATE 3
#define STAT_UTIME 14
#define STAT_STIME 15
#define STAT_NUM_THREADS 20
#define STAT_STARTTIME 22
#define STAT_VSIZE 23
#define STAT_RSS 24

/* A reading in which nothing is known yet. */
ProcessReading
process_reading_of(int pid)
{
	return (ProcessReading){
		.pid = pid,
		.presence = PROCESS_UNREADABLE,
		.uptime = NAN,
		.started = NAN,
		.cpu_seconds = NAN,
		.threads = NAN,
		.virtual_bytes = NAN,
		.resident_bytes = NAN,
		.read_bytes = NAN,
		.written_bytes = NAN,
	};
}

static double
exact_or_nan(double value)
{
	return value <= MAX_EXACT ? trunc(value) : NAN;
}

void
process_read_boot_id(ProcessReading *reading, const char *text)
{
	if (strspn(text, "0123456789abcdef-") == BOOT_ID_LENGTH)
		strlcpy(reading->boot_id, text, sizeof(reading->boot_id));
}

/* "PID (NAME) STATE ...", where NAME may hold anything, and all up to its end may be left out. */
void
process_read_stat(ProcessReading *reading, char *text, double page_bytes)
{
	char *name_end = strrchr(text, ')');
	char *words = name_end != NULL ? name_end + 1 : text;
	char state = *next_word(&words);
	double fields[STAT_RSS + 1];

	for (int i = STAT_STATE + 1; i <= STAT_RSS; i++)
		fields[i] = exact_or_nan(next_number(&words));

	reading->started = fields[STAT_STARTTIME];
	reading->cpu_seconds = (fields[STAT_UTIME] + fields[STAT_STIME]) / TICKS_PER_SECOND;
	reading->threads = fields[STAT_NUM_THREADS];
	reading->virtual_bytes = fields[STAT_VSIZE];
	reading->resident_bytes = exact_or_nan(fields[STAT_RSS] * page_bytes);

	/* A process whose first thread has ended looks like a zombie, and shows no memory. */
	if (state == 'Z' || state == 'X')
		reading->virtual_bytes = reading->resident_bytes = NAN;

	if (isnan(reading->started) || isnan(reading->cpu_seconds))
		reading->presence = PROCESS_UNREADABLE;
	else if ((state == 'Z' || state == 'X') && !(reading->threads > 1))
		reading->presence = PROCESS_ABSENT;
	else
		reading->presence = PROCESS_PRESENT;
}

/* Take in the sections of a probe's answer, or the lines of /proc/PID/io, which are among them. */
void
process_read_sections(ProcessReading *reading, char *sections, const char *separators)
{
	double page_bytes = NAN;

	while (sections != NULL)
	{
		char *words = strsep(&sections, separators);
		const char *name = next_word(&words);

		if (strcmp(name, "boot") == 0)
			process_read_boot_id(reading, next_word(&words));
		else if (strcmp(name, "KernelPageSize:") == 0)
			page_bytes = next_number(&words) * KIB;
		else if (strcmp(name, "uptime") == 0)
			reading->uptime = next_number(&words);
		else if (strcmp(name, "absent") == 0)
			reading->presence = PROCESS_ABSENT;
		else if (strcmp(name, "stat") == 0)
			process_read_stat(reading, words, page_bytes);
		else if (strcmp(name, "read_bytes:") == 0)
			reading->read_bytes = exact_or_nan(next_number(&words));
		else if (strcmp(name, "write_bytes:") == 0)
			reading->written_bytes = exact_or_nan(next_number(&words));
	}
}

/* Seconds since the process started. */
double
process_age(const ProcessReading *reading)
{
	return reading->uptime - reading->started / TICKS_PER_SECOND;
}
