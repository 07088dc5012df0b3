/*
 * probe.c
 *	  The conversation with a box's shell that yields samples.
 *
 * The shell reads /proc with builtins and does no arithmetic.  An answer is one
 * line that starts with a random tag, so that noise cannot pass for it:
 *
 *		TAG REQUEST df|load 0.42 0.30 ...|MemTotal: 16384000 kB|...
 *
 * df is the only program run, and the only thing that can hang.  So a request
 * with df runs in the background, and can be repeated without it.
 *
 * Everything a box sends is untrusted.
 */
#include "postgres.h"

#include <ctype.h>

#include "decode/probe.h"

/* Each time df hangs, twice as many samples go without it, up to this. */
#define MAX_DF_REST 32

#define KIB 1024.0
#define BLANKS " \t"

/* 8 PiB.  A larger size is garbage, and could not be stored exactly. */
#define MAX_BYTES 0x1p53

#define MAX_CPU_NUMBER 999999

/*
 * "wait" lets the shell forget its last job.  A limit file at the top of
 * /sys/fs/cgroup means that we are in a container; 19 digits is cgroup v1 for
 * "none".
 */
/* clang-format off */
static const char script[] =
	"exec 2>/dev/null; LC_ALL=C; export LC_ALL\n"
	"line() { read -r text <\"$2\" && out=\"$out|$1 $text\"; }\n"
	"lines() {\n"
	"  while read -r key text; do\n"
	"    case $key in $2|$3) out=\"$out|$key $text\";; esac\n"
	"    case $key in $3) break;; esac\n"
	"  done <\"$1\"\n"
	"}\n"
	"answer() {\n"
	"  out=\n"
	"  line load /proc/loadavg\n"
	"  line uptime /proc/uptime\n"
	"  line cpus /sys/devices/system/cpu/online\n"
	"  lines /proc/meminfo MemTotal: MemAvailable:\n"
	"  if line limit /sys/fs/cgroup/memory.max; then\n"
	"    [ \"$text\" != max ] && line usage /sys/fs/cgroup/memory.current &&\n"
	"      lines /sys/fs/cgroup/memory.stat - inactive_file\n"
	"  elif line limit /sys/fs/cgroup/memory/memory.limit_in_bytes; then\n"
	"    [ ${#text} -lt 19 ] && line usage /sys/fs/cgroup/memory/memory.usage_in_bytes &&\n"
	"      lines /sys/fs/cgroup/memory/memory.stat - total_inactive_file\n"
	"  fi\n"
	"  printf '\\n%s\\n' \"$tag $1$out$2\"\n"
	"}\n"
	"with_df() {\n"
	"  wait\n"
	"  { disk=$(exec df -Pk /); answer \"$1 df\" \"|disk ${disk##*\n}\"; } &\n"
	"}\n"
	"kill_df() { text=; read -r text <\"/proc/$!/task/$!/children\"; kill -9 $text; }\n"
	"printf '\\n%s\\n' \"$tag 0\"\n";
/* clang-format on */

/* An answer's figures before the arithmetic; NaN where missing. */
typedef struct Readings
{
	double memory_total;
	double memory_available;
	double container_limit;
	double container_usage;
	double container_reclaimable;
} Readings;

/* Reset the probe for a new shell, and return what to send it first. */
char *
probe_start(Probe *probe, uint64 nonce)
{
	*probe = (Probe){.awaiting = true};
	snprintf(probe->tag, sizeof(probe->tag), "%016llx", (unsigned long long) nonce);
	return psprintf("tag=%s\n%s", probe->tag, script);
}

/* The command that asks for the next sample. */
char *
probe_request(Probe *probe)
{
	bool with_df = probe->df_request == 0 && probe->df_rest == 0;

	probe->request++;
	probe->awaiting = true;
	probe->output_bytes = 0;
	if (with_df)
		probe->df_request = probe->request;
	probe->df_rest = Max(probe->df_rest - 1, 0);
	return psprintf("%s %u\n", with_df ? "with_df" : "answer", probe->request);
}

/* The command that repeats an overdue request without df, or NULL if df is not the cause. */
char *
probe_request_without_df(Probe *probe)
{
	if (probe->df_request != probe->request)
		return NULL;
	probe->df_penalty = Min(Max(probe->df_penalty * 2, 1), MAX_DF_REST);
	probe->df_rest = probe->df_penalty;
	return psprintf("kill_df; answer %u\n", probe->request);
}

/* Cut off the next word, which is empty at the end. */
static char *
next_word(char **words)
{
	char *word = *words + strspn(*words, BLANKS);

	*words = word + strcspn(word, BLANKS);
	if (**words != '\0')
		*(*words)++ = '\0';
	return word;
}

/* A word as a plain decimal number, or NaN. */
static double
parse_number(const char *word)
{
	char *end;
	double value;

	if (*word == '\0' || word[strspn(word, "0123456789.")] != '\0')
		return NAN;
	value = strtod(word, &end);
	return *end == '\0' && isfinite(value) ? value : NAN;
}

static double
next_number(char **words)
{
	return parse_number(next_word(words));
}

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

static void
read_section(char *section, Sample *sample, Readings *readings)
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
	else if (strcmp(name, "MemTotal:") == 0)
		readings->memory_total = next_number(&words) * KIB;
	else if (strcmp(name, "MemAvailable:") == 0)
		readings->memory_available = next_number(&words) * KIB;
	else if (strcmp(name, "limit") == 0)
		readings->container_limit = next_number(&words);
	else if (strcmp(name, "usage") == 0)
		readings->container_usage = next_number(&words);
	else if (strcmp(name, "inactive_file") == 0 || strcmp(name, "total_inactive_file") == 0)
		readings->container_reclaimable = next_number(&words);
}

/* Inside a container /proc/meminfo describes the host, but the limit is what kills a job. */
static void
set_memory(Sample *sample, const Readings *readings)
{
	/* They are equal under LXCFS, which puts the limit into /proc/meminfo. */
	bool limited = readings->container_limit <= readings->memory_total;

	strlcpy(sample->source, limited ? "ssh-linux-cgroup" : "ssh-linux", sizeof(sample->source));
	if (limited)
		set_share(sample, SAMPLE_MEMORY_USED,
				  readings->container_usage - readings->container_reclaimable,
				  readings->container_limit);
	else
		set_share(sample, SAMPLE_MEMORY_USED, readings->memory_total - readings->memory_available,
				  readings->memory_total);
}

/* Returns true if the line is the answer that we are waiting for. */
static bool
read_line(Probe *probe, char *line, Sample *sample)
{
	Readings readings = {NAN, NAN, NAN, NAN, NAN};
	unsigned long request;
	char *rest;

	if (strncmp(line, probe->tag, PROBE_TAG_LENGTH) != 0)
		return false;

	request = strtoul(line + PROBE_TAG_LENGTH, &line, 10);
	if (request == probe->df_request && strncmp(line, " df", 3) == 0)
		probe->df_request = 0;
	if (request != probe->request || !probe->awaiting)
		return false;

	sample_init(sample);
	for (char *section = strtok_r(line, "|", &rest); section; section = strtok_r(NULL, "|", &rest))
		read_section(section, sample, &readings);
	set_memory(sample, &readings);
	if (sample_has(sample, SAMPLE_DISK_TOTAL))
		probe->df_penalty = 0;
	probe->awaiting = false;
	return true;
}

/* Take in output of the shell.  On PROBE_ANSWERED, "sample" is filled but not sanitized. */
ProbeResult
probe_feed(Probe *probe, const char *data, size_t length, Sample *sample)
{
	ProbeResult result = PROBE_INCOMPLETE;

	probe->output_bytes += length;
	if (probe->output_bytes > PROBE_MAX_OUTPUT_BYTES)
		return PROBE_FLOODED;

	for (size_t i = 0; i < length; i++)
	{
		if (data[i] != '\n')
		{
			if (probe->line_length < sizeof(probe->line))
				probe->line[probe->line_length++] = data[i];
			continue;
		}

		/* A line that filled the buffer is none of ours. */
		if (probe->line_length < sizeof(probe->line))
		{
			probe->line[probe->line_length] = '\0';
			if (read_line(probe, probe->line, sample))
				result = probe->request == 0 ? PROBE_GREETED : PROBE_ANSWERED;
		}
		probe->line_length = 0;
	}
	return result;
}
