/*
 * probe.c
 *	  The target for a box's answers to the sampler.
 */
#include "postgres.h"

#include "probe/probe.h"
#include "targets.h"

/* The meters start with a reading, so that one answer gives rates. */
static void
check_sample(const char *data, size_t length)
{
	const CpuMeter earlier = {.is_set = true, .cpu_seconds = 1, .uptime = 1};
	Probe probe;
	Sample sample;

	probe_start(&probe, 0);
	probe.meters = (BoxMeters){earlier, earlier, earlier};
	probe_request(&probe);
	for (size_t i = 0; i < length; i++)
	{
		if (probe_feed(&probe, data + i, 1, &sample) != PROBE_ANSWERED)
			continue;
		if (sample_sanitize(&sample))
			sample_to_jsonb(&sample);
		probe_request(&probe);
	}
}

static void
check_process(void *unused, const ProcessReading *reading)
{
	const double counts[] = {reading->started,		  reading->threads,	   reading->virtual_bytes,
							 reading->resident_bytes, reading->read_bytes, reading->written_bytes};

	for (size_t i = 0; i < lengthof(counts); i++)
		REQUIRE(isnan(counts[i]) || (counts[i] >= 0 && counts[i] <= MAX_EXACT));
	REQUIRE(reading->presence != PROCESS_PRESENT || reading->started + reading->cpu_seconds >= 0);
	REQUIRE(reading->boot_id[0] == '\0' || strlen(reading->boot_id) == BOOT_ID_LENGTH);
}

/* The input is tried as a box's answer, and as the name of a process. */
static void
check_processes(const char *data, size_t length)
{
	ProcessReading reading = process_reading_of(1);
	Probe probe;
	Sample sample;

	probe_start(&probe, 0);
	probe_request_processes(&probe, list_make2_int(1, 2), check_process, NULL);
	probe_feed(&probe, data, length, &sample);

	process_read_stat(&reading,
					  psprintf("1 (%s) S 0 1 1 0 -1 0 0 0 0 0 70 30 0 0 20 0 1 0 55 8192 2 0\n",
							   pnstrdup(data, length)),
					  4096);
	REQUIRE(reading.presence == PROCESS_PRESENT && reading.started == 55);
}

FUZZ_TARGET(probe)
{
	check_sample(data, length);
	check_processes(data, length);
}
