/*
 * box_figures.c
 *	  The arithmetic that makes a sample of what a box's shell has read.
 *
 * The input is untrusted.  A figure that is missing or spoilt is NaN, and so is
 * all that is computed from it.
 */
#include "postgres.h"

#include <ctype.h>

#include "probe/box_figures.h"
#include "probe/words.h"

/* 8 PiB.  A larger size is garbage, and could not be stored exactly. */
#define MAX_BYTES 0x1p53

#define MAX_CPU_NUMBER 999999

/* The kernel counts in these, whatever the disk has. */
#define SECTOR_BYTES 512

/* An answer's figures before the arithmetic. */
typedef enum Reading
{
	MEMORY_TOTAL,
	MEMORY_AVAILABLE,
	HOST_CPU_SECONDS,
	STEAL_SECONDS,
	HOST_READ,
	HOST_WRITTEN,
	CONTAINER_LIMIT,
	CONTAINER_USAGE,
	CONTAINER_RECLAIMABLE,
	CONTAINER_QUOTA,
	CONTAINER_PERIOD,
	CONTAINER_CPU_SECONDS,
	CONTAINER_READ,
	CONTAINER_WRITTEN,
	READING_COUNT,
} Reading;

/* A section whose numbers are that many readings in a row. */
typedef struct PlainSection
{
	const char *name;
	Reading first;
	int count;
	double unit;
} PlainSection;

static const PlainSection plain_sections[] = {
	{"MemTotal:", MEMORY_TOTAL, 1, KIB},
	{"MemAvailable:", MEMORY_AVAILABLE, 1, KIB},
	{"sectors", HOST_READ, 2, SECTOR_BYTES},
	{"limit", CONTAINER_LIMIT, 1, 1},
	{"usage", CONTAINER_USAGE, 1, 1},
	{"inactive_file", CONTAINER_RECLAIMABLE, 1, 1},
	{"total_inactive_file", CONTAINER_RECLAIMABLE, 1, 1},
	{"quota", CONTAINER_QUOTA, 2, 1},
	{"period", CONTAINER_PERIOD, 1, 1},
	{"usage_usec", CONTAINER_CPU_SECONDS, 1, 1e-6},
	{"usage_nsec", CONTAINER_CPU_SECONDS, 1, 1e-9},
	{"io", CONTAINER_READ, 2, 1},
};

/* Count the CPUs in a list such as "0-3,8". */
static double
count_cpus(const char *list)
{
	double count = 0;

	while (isdigit((unsigned char) *list))
	{
		char *end;
		unsigned long first = strtoul(list, &end, 10);
		bool is_range = end[0] == '-' && isdigit((unsigned char) end[1]);
		unsigned long last = is_range ? strtoul(end + 1, &end, 10) : first;

		if (last < first || last > MAX_CPU_NUMBER)
			return NAN;
		count += (double) (last - first) + 1;
		list = *end == ',' ? end + 1 : end;
	}
	return *list == '\0' ? count : NAN;
}

/* The three fields of a share follow each other: used, total, percent. */
static void
set_share(Sample *sample, SampleFieldId used_field, double used, double total)
{
	used = trunc(used);
	total = trunc(total);
	if (!(total >= 1 && total < MAX_BYTES))
		return;
	sample->values[used_field + 1] = total;

	if (!(used >= 0 && used <= total))
		return;
	sample->values[used_field] = used;
	sample->values[used_field + 2] = round(used / total * 10000) / 100;
}

/* df prints "DEVICE TOTAL USED AVAILABLE CAPACITY% /MOUNT", and both names may have spaces. */
static void
read_disk(Sample *sample, char **words)
{
	const char *before[] = {"", "", "", ""};

	for (const char *word = next_word(words); *word != '\0'; word = next_word(words))
	{
		if (*word == '/' && strchr(before[3], '%') != NULL)
		{
			set_share(sample, SAMPLE_DISK_USED, parse_number(before[1]) * KIB,
					  parse_number(before[0]) * KIB);
			return;
		}
		memmove(before, before + 1, sizeof(before) - sizeof(before[0]));
		before[3] = word;
	}
}

/* "cpu USER NICE SYSTEM IDLE IOWAIT IRQ SOFTIRQ STEAL".  The time of guests is part of USER. */
static void
read_ticks(double *readings, char **words)
{
	double busy = 0;

	skip_words(words, 1);
	for (int i = 0; i < 3; i++)
		busy += next_number(words);
	skip_words(words, 2);
	for (int i = 0; i < 2; i++)
		busy += next_number(words);

	readings[HOST_CPU_SECONDS] = busy / TICKS_PER_SECOND;
	readings[STEAL_SECONDS] = next_number(words) / TICKS_PER_SECOND;
}

static void
read_plain_section(double *readings, const char *name, char **words)
{
	for (size_t i = 0; i < lengthof(plain_sections); i++)
	{
		const PlainSection *section = &plain_sections[i];

		if (strcmp(name, section->name) != 0)
			continue;
		for (int place = 0; place < section->count; place++)
			readings[section->first + place] = next_number(words) * section->unit;
		return;
	}
}

static void
read_section(char *section, Sample *sample, double *readings)
{
	char *words = section;
	const char *name = next_word(&words);

	if (strcmp(name, "load") == 0)
	{
		sample->values[SAMPLE_LOAD1] = next_number(&words);
		sample->values[SAMPLE_LOAD5] = next_number(&words);
		sample->values[SAMPLE_LOAD15] = next_number(&words);
	}
	else if (strcmp(name, "uptime") == 0)
		sample->values[SAMPLE_UPTIME] = next_number(&words);
	else if (strcmp(name, "cpus") == 0)
		sample->values[SAMPLE_CPU_COUNT] = count_cpus(next_word(&words));
	else if (strcmp(name, "disk") == 0)
		read_disk(sample, &words);
	else if (strcmp(name, "ticks") == 0)
		read_ticks(readings, &words);
	else if (strcmp(name, "net") == 0)
	{
		sample->values[SAMPLE_NET_RX] = next_number(&words);
		sample->values[SAMPLE_NET_TX] = next_number(&words);
	}
	else
		read_plain_section(readings, name, &words);
}

/* They are equal under LXCFS, which puts the limit into /proc/meminfo. */
static bool
has_memory_limit(const double *readings)
{
	return readings[CONTAINER_LIMIT] <= readings[MEMORY_TOTAL];
}

/* Inside a container /proc/meminfo describes the host, but the limit is what kills a job. */
static void
set_memory(Sample *sample, const double *readings)
{
	bool limited = has_memory_limit(readings);

	strlcpy(sample->source, limited ? "ssh-linux-cgroup" : "ssh-linux", sizeof(sample->source));
	if (limited)
		set_share(sample, SAMPLE_MEMORY_USED,
				  readings[CONTAINER_USAGE] - readings[CONTAINER_RECLAIMABLE],
				  readings[CONTAINER_LIMIT]);
	else
		set_share(sample, SAMPLE_MEMORY_USED, readings[MEMORY_TOTAL] - readings[MEMORY_AVAILABLE],
				  readings[MEMORY_TOTAL]);
}

/* The counter and the clock are not read in one instant, so a full load can seem to be more. */
static double
cpu_rate(CpuMeter *meter, double cpu_seconds, const Sample *sample)
{
	double rate = cpu_meter_read(meter, cpu_seconds, sample->values[SAMPLE_UPTIME]);
	double full = sample->values[SAMPLE_CPU_COUNT] * 100;

	return rate > full ? full : rate;
}

/* A container with a limit must not be charged for its neighbours' CPU time and disk traffic. */
static void
set_activity(Sample *sample, const double *readings, BoxMeters *meters)
{
	double cpu_limit = readings[CONTAINER_QUOTA] / readings[CONTAINER_PERIOD];
	bool limited = has_memory_limit(readings) || isfinite(cpu_limit);
	double host = cpu_rate(&meters->host, readings[HOST_CPU_SECONDS], sample);
	double container = cpu_rate(&meters->container, readings[CONTAINER_CPU_SECONDS], sample);

	sample->values[SAMPLE_CPU_LIMIT] = cpu_limit;
	sample->values[SAMPLE_CPU_USE] = limited ? container : host;
	sample->values[SAMPLE_CPU_STEAL] = cpu_rate(&meters->steal, readings[STEAL_SECONDS], sample);
	sample->values[SAMPLE_DISK_READ] = readings[limited ? CONTAINER_READ : HOST_READ];
	sample->values[SAMPLE_DISK_WRITTEN] = readings[limited ? CONTAINER_WRITTEN : HOST_WRITTEN];
}

/* Fill "sample" from "NAME WORD...|NAME WORD...", which is cut up.  It is not sanitized. */
void
box_figures_read(char *sections, BoxMeters *meters, Sample *sample)
{
	double readings[READING_COUNT];

	for (int i = 0; i < READING_COUNT; i++)
		readings[i] = NAN;
	sample_init(sample);

	while (sections != NULL)
		read_section(strsep(&sections, "|"), sample, readings);
	set_memory(sample, readings);
	set_activity(sample, readings, meters);
}
