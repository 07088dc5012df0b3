/*
 * report.h
 *	  A run as the server takes it, as --json writes it, and as a person reads it.
 */
#ifndef CRABTEL_REPORT_H
#define CRABTEL_REPORT_H

#include "labels.h"
#include "meter.h"

typedef struct Run
{
	char id[32];
	char key[33];	   /* a secret, without which nobody can report on this id */
	const char *lease; /* NULL for the one named for the host */
	char **command;
	Labels labels;
	Micros started_at; /* by the calendar */
	bool is_remote;	   /* the work is done elsewhere, so only its time is known */
	Meter meter;
} Run;

extern char *report_for_server(const Run *run);
extern void report_write_json(const Run *run, FILE *out);
extern void report_closing_line(const Run *run, const char *comparison);

#endif
