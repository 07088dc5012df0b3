/*
 * frames.h
 *	  The new frames of one job, on their way into its rings.
 */
#ifndef CRABTEL_FRAMES_H
#define CRABTEL_FRAMES_H

#include "formats/gempba/gempba.h"

typedef struct FrameBatch FrameBatch;

extern FrameBatch *frames_begin(const char *job_id);
extern bool frames_start_over(const FrameBatch *batch, const Broadcast *line);
extern void frames_add(FrameBatch *batch, const Broadcast *line);
extern void frames_end(FrameBatch *batch);

#endif
