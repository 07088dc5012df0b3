/*
 * reporter.h
 *	  Sends a run's reports from a thread, so that the server can never hold up the command.
 */
#ifndef CRABTEL_REPORTER_H
#define CRABTEL_REPORTER_H

#include "answer.h"

extern Answer send_report(const char *report);

extern void reporter_start(const char *run_id);
extern void reporter_offer(char *report);
extern Answer reporter_finish(char *report, Micros timeout);
extern bool reporter_has_ended(void);

#endif
