/*
 * report.c
 *	  A run as the server takes it, as --json writes it, and as a person reads it.
 *
 * Each report to the server is whole, so any may be lost, repeated or late.
 */
#include "report.h"

#include <inttypes.h>
#include <limits.h>
#include <time.h>

#include "json.h"

/* A linker's arguments may run to megabytes. */
#define MAX_COMMAND_BYTES (32 * KIB)

static void
put_text(FILE *out, const char *text)
{
	json_put_string(out, text, strlen(text));
}

static void
put_count(FILE *out, const char *key, int64_t count)
{
	if (count < 0)
		fprintf(out, ", \"%s\": null", key);
	else
		fprintf(out, ", \"%s\": %" PRId64, key, count);
}

static void
put_seconds(FILE *out, const char *key, Micros time)
{
	if (time < 0)
		put_count(out, key, UNKNOWN);
	else
		fprintf(out, ", \"%s\": %" PRId64 ".%06" PRId64, key, time / SECOND, time % SECOND);
}

static Profile
profile_of(const Run *run)
{
	const Profile *measured = &run->meter.profile;

	if (!run->is_remote)
		return *measured;
	return (Profile){"remote", measured->wall_time, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN,
					 UNKNOWN,  measured->signal,	UNKNOWN, UNKNOWN};
}

/* The keys are the columns of run_profiles. */
static void
put_profile(FILE *out, const Run *run)
{
	Profile profile = profile_of(run);

	fprintf(out, "\"run_id\": \"%s\", \"method\": \"%s\"", run->id, profile.method);
	put_seconds(out, "wall_seconds", profile.wall_time);
	put_count(out, "peak_memory_bytes", profile.peak_memory);
	put_seconds(out, "cpu_user_seconds", profile.user_time);
	put_seconds(out, "cpu_system_seconds", profile.system_time);
	put_count(out, "read_bytes", profile.read_bytes);
	put_count(out, "written_bytes", profile.written_bytes);
	put_count(out, "oom_kills", profile.oom_kills);
	put_count(out, "signal", profile.signal ? profile.signal : UNKNOWN);
	fprintf(out, ", \"finished\": %s", run->meter.child.has_ended ? "true" : "false");
	put_count(out, "host_cpus", profile.cpus);
	put_count(out, "host_memory_bytes", profile.memory_limit);
	put_count(out, "exit_code",
			  run->meter.child.has_ended ? child_exit_code(&run->meter.child) : UNKNOWN);
}

static void
put_command(FILE *out, char *const *command)
{
	size_t room = MAX_COMMAND_BYTES;

	fputs(", \"command\": [", out);
	for (char *const *word = command; *word != NULL; word++)
	{
		size_t length = strlen(*word);

		fputs(word == command ? "" : ", ", out);
		json_put_string(out, *word, Min(length, room));
		if (length >= room)
		{
			fputs(", \"...\"", out);
			break;
		}
		room -= length + 1;
	}
	putc(']', out);
}

static void
put_labels(FILE *out, const Labels *labels)
{
	const char *separator = "";

	fputs(", \"labels\": {", out);
	for (int i = 0; i < labels->count; i++)
	{
		if (labels->values[i][0] == '\0')
			continue;
		fputs(separator, out);
		put_text(out, labels->keys[i]);
		fputs(": ", out);
		put_text(out, labels->values[i]);
		separator = ", ";
	}
	putc('}', out);
}

static void
put_processes(FILE *out, const ProcessNames *names)
{
	const NameUsage *top[MAX_REPORTED_NAMES];
	int count = names_top(names, top);

	fputs(", \"processes\": [", out);
	for (int i = 0; i < count; i++)
	{
		fputs(i == 0 ? "{\"name\": " : ", {\"name\": ", out);
		put_text(out, top[i]->name);
		put_count(out, "processes", top[i]->processes);
		put_count(out, "peak_memory_bytes", top[i]->peak_memory);
		put_seconds(out, "cpu_seconds", top[i]->cpu_time);
		putc('}', out);
	}
	putc(']', out);
}

static void
put_series(FILE *out, const Series *series)
{
	put_seconds(out, "step_seconds", series->step);
	fputs(", \"memory_series\": [", out);
	for (int i = 0; i < series->count; i++)
		fprintf(out, "%s%" PRId64, i > 0 ? "," : "", series->points[i].peak_memory);
	fputs("], \"cpu_series\": [", out);
	for (int i = 0; i < series->count; i++)
		fprintf(out, "%s%.3f", i > 0 ? "," : "", series_cores(series, i));
	fputs("], \"peak_cpu_series\": [", out);
	for (int i = 0; i < series->count; i++)
		fprintf(out, "%s%.3f", i > 0 ? "," : "",
				Max(series->points[i].peak_cores, series_cores(series, i)));
	putc(']', out);
}

static void
put_time(FILE *out, const char *key, Micros instant)
{
	time_t seconds = instant / SECOND;
	struct tm parts;
	char text[32];

	strftime(text, sizeof(text), "%Y-%m-%dT%H:%M:%S", gmtime_r(&seconds, &parts));
	fprintf(out, ", \"%s\": \"%s.%06" PRId64 "Z\"", key, text, instant % SECOND);
}

static void
put_description(FILE *out, const Run *run)
{
	put_time(out, "started_at", run->started_at);
	put_labels(out, &run->labels);
	if (run->meter.names != NULL && !run->is_remote)
		put_processes(out, run->meter.names);
}

/* The caller frees it. */
char *
report_for_server(const Run *run)
{
	char host[HOST_NAME_MAX + 1] = "";
	char *text;
	size_t length;
	FILE *out = open_memstream(&text, &length);

	gethostname(host, sizeof(host) - 1);
	putc('{', out);
	put_profile(out, run);
	put_description(out, run);
	put_command(out, run->command);
	fprintf(out, ", \"key\": \"%s\", \"lease\": ", run->key);
	put_text(out, run->lease ? run->lease : host[0] ? host : "localhost");
	if (!run->is_remote && run->meter.series.count > 0)
		put_series(out, &run->meter.series);
	fputs("}\n", out);
	fclose(out);
	return text;
}

void
report_write_json(const Run *run, FILE *out)
{
	putc('{', out);
	put_profile(out, run);
	put_description(out, run);
	fputs("}\n", out);
}

/* As crabtel.format_bytes() spells it. */
static void
put_bytes(FILE *out, const char *key, int64_t bytes)
{
	double size = (double) bytes / KIB;
	const char *unit = "KMGTP";

	if (bytes == UNKNOWN)
		return;
	while (size >= 1023.95 && unit[1] != '\0')
	{
		size /= KIB;
		unit++;
	}
	if (bytes < KIB)
		fprintf(out, " %s=%" PRId64 "B", key, bytes);
	else
		fprintf(out, " %s=%.1f%ciB", key, size, *unit);
}

static void
put_duration(FILE *out, const char *key, Micros time)
{
	int64_t seconds = (time + SECOND / 2) / SECOND;

	if (time < 0)
		return;
	if (seconds >= 3600)
		fprintf(out, " %s=%" PRId64 "h%" PRId64 "m", key, seconds / 3600, seconds / 60 % 60);
	else if (seconds >= 60)
		fprintf(out, " %s=%" PRId64 "m%" PRId64 "s", key, seconds / 60, seconds % 60);
	else
		fprintf(out, " %s=%.2fs", key, (double) time / SECOND);
}

/* "comparison" is the server's, and may be NULL. */
void
report_closing_line(const Run *run, const char *comparison)
{
	Profile profile = profile_of(run);
	char *line;
	size_t length;
	FILE *out = open_memstream(&line, &length);

	fprintf(out, "%s exit=%d", run->id, child_exit_code(&run->meter.child));
	if (profile.signal != 0)
		fprintf(out, " signal=%d", profile.signal);
	if (profile.oom_kills > 0)
		fprintf(out, " oom_kills=%" PRId64, profile.oom_kills);
	put_duration(out, "wall", profile.wall_time);
	put_duration(out, "cpu", profile.user_time + profile.system_time);
	put_bytes(out, "mem_peak", profile.peak_memory);
	put_bytes(out, "read", profile.read_bytes);
	put_bytes(out, "written", profile.written_bytes);
	fprintf(out, " method=%s", profile.method);
	if (comparison != NULL)
		fprintf(out, "; %s", comparison);
	fclose(out);
	say("%s", line);
	free(line);
}
