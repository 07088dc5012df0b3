/*
 * probe.c
 *	  The conversation with a box's shell that yields samples.
 *
 * An answer is one line that starts with a random tag, so that noise cannot pass
 * for it.  Questions about processes go on beside those about the box:
 *
 *		TAG REQUEST df|load 0.42 0.30 ...|MemTotal: 16384000 kB|...
 *		TAG process PID|boot 5f0c...|uptime 38400.55|stat S 1 ...
 *
 * df is the only program run, and the only thing that can hang.  So a request
 * with df runs in the background, and can be repeated without it.
 *
 * Everything a box sends is untrusted.
 */
#include "postgres.h"

#include "lib/stringinfo.h"

#include "probe/probe.h"
#include "probe/probe_script.h"

/* Each time df hangs, twice as many samples go without it, up to this. */
#define MAX_DF_REST 32

/* Among hundreds of virtual devices, finding the real ones costs more than a sample. */
#define REQUESTS_PER_DEVICE_SEARCH 16

#define PROCESS_MARK " process "

/* Reset the probe for a new shell, and return what to send it first. */
char *
probe_start(Probe *probe, uint64 nonce)
{
	*probe = (Probe){.awaiting = true};
	snprintf(probe->tag, sizeof(probe->tag), "%016llx", (unsigned long long) nonce);
	return probe_script(probe->tag);
}

/* The command that asks for the next sample. */
char *
probe_request(Probe *probe)
{
	bool with_df = probe->df_request == 0 && probe->df_rest == 0 && probe->disk.repeats == 0;
	bool searches = probe->request % REQUESTS_PER_DEVICE_SEARCH == 0;

	probe->request++;
	probe->awaiting = true;
	probe->output_bytes = 0;
	if (with_df)
		probe->df_request = probe->request;
	probe->df_rest = Max(probe->df_rest - 1, 0);
	return psprintf("%s%s %u\n", searches ? "find_devices\n" : "", with_df ? "with_df" : "answer",
					probe->request);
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

/* The command that asks about processes.  probe_feed() passes each answer to "on_process". */
char *
probe_request_processes(Probe *probe, const List *pids, ProcessCallback on_process, void *arg)
{
	StringInfo command = makeStringInfo();
	ListCell *cell;

	probe->processes_awaited += list_length(pids);
	probe->on_process = on_process;
	probe->arg = arg;

	appendStringInfoString(command, "processes");
	foreach(cell, pids)
		appendStringInfo(command, " %d", lfirst_int(cell));
	appendStringInfoChar(command, '\n');
	return command->data;
}

static void
read_process(Probe *probe, char *line)
{
	unsigned long pid = strtoul(line, &line, 10);
	ProcessReading reading;

	if (probe->processes_awaited == 0 || pid > PG_INT32_MAX)
		return;

	/* What we asked for is no flood, nor are the newlines around it. */
	probe->processes_awaited--;
	probe->output_bytes -= Min(probe->output_bytes, probe->line_length + 2);

	reading = process_reading_of((int) pid);
	process_read_sections(&reading, line, "|");
	probe->on_process(probe->arg, &reading);
}

/* Returns true if the line is the sample that we are waiting for. */
static bool
read_line(Probe *probe, char *line, Sample *sample)
{
	unsigned long request;
	bool ran_df;

	if (strncmp(line, probe->tag, PROBE_TAG_LENGTH) != 0)
		return false;
	line += PROBE_TAG_LENGTH;
	if (strncmp(line, PROCESS_MARK, strlen(PROCESS_MARK)) == 0)
	{
		read_process(probe, line + strlen(PROCESS_MARK));
		return false;
	}

	request = strtoul(line, &line, 10);
	ran_df = strncmp(line, " df", 3) == 0;
	if (request == probe->df_request && ran_df)
		probe->df_request = 0;
	if (request != probe->request || !probe->awaiting)
		return false;

	box_figures_read(line, &probe->meters, sample);
	if (ran_df)
		disk_memo_note(&probe->disk, sample);
	else
		disk_memo_repeat(&probe->disk, sample);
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
