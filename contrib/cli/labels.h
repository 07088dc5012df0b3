/*
 * labels.h
 *	  A run's labels: those of the CI system, and the user's.
 */
#ifndef CRABTEL_LABELS_H
#define CRABTEL_LABELS_H

#include "common.h"

#define MAX_LABELS 64
#define MAX_LABEL_BYTES 512

typedef struct Labels
{
	char *keys[MAX_LABELS];
	const char *values[MAX_LABELS];
	int count;
} Labels;

extern void labels_from_ci(Labels *labels);
extern const char *labels_add(Labels *labels, const char *assignment);

#endif
