/*
 * probe.h
 *	  The conversation with a box's shell that yields samples.
 */
#ifndef CRABTEL_PROBE_H
#define CRABTEL_PROBE_H

#include "nodes/pg_list.h"

#include "probe/box_figures.h"
#include "probe/disk_memo.h"
#include "probe/process_reading.h"

#define PROBE_TAG_LENGTH 16
#define PROBE_LINE_BYTES 2048

/* What a box may print between two requests, its login scripts included. */
#define PROBE_MAX_OUTPUT_BYTES ((size_t) 256 * 1024)

typedef void (*ProcessCallback)(void *arg, const ProcessReading *reading);

typedef struct Probe
{
	char tag[PROBE_TAG_LENGTH + 1];
	uint32 request;	   /* number of the latest request; 0 is the greeting */
	bool awaiting;	   /* it has no answer yet */
	uint32 df_request; /* the request whose df has not returned, or 0 */
	int df_rest;	   /* requests still to go without df, since one hung */
	int df_penalty;	   /* the latest such rest */
	DiskMemo disk;
	BoxMeters meters;
	int64 processes_awaited;
	ProcessCallback on_process;
	void *arg;
	size_t output_bytes;
	size_t line_length;
	char line[PROBE_LINE_BYTES];
} Probe;

typedef enum ProbeResult
{
	PROBE_INCOMPLETE,
	PROBE_GREETED, /* the login scripts are through */
	PROBE_ANSWERED,
	PROBE_FLOODED,
} ProbeResult;

extern char *probe_start(Probe *probe, uint64 nonce);
extern char *probe_request(Probe *probe);
extern char *probe_request_without_df(Probe *probe);
extern char *probe_request_processes(Probe *probe, const List *pids, ProcessCallback on_process,
									 void *arg);
extern ProbeResult probe_feed(Probe *probe, const char *data, size_t length, Sample *sample);

#endif
