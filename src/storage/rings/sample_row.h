/*
 * sample_row.h
 *	  Samples as rows of lease_samples and run_samples.
 */
#ifndef CRABTEL_SAMPLE_ROW_H
#define CRABTEL_SAMPLE_ROW_H

#include "access/htup.h"
#include "access/tupdesc.h"

#include "probe/sample.h"

/* Where a row type keeps each part of a sample.  Its first column names the ring's owner. */
typedef struct SampleLayout
{
	TupleDesc row_type;
	int captured_at;
	int source;
	int fields[SAMPLE_FIELD_COUNT];
} SampleLayout;

extern SampleLayout *sample_layout(TupleDesc row_type);
extern HeapTuple sample_to_row(const Sample *sample, const SampleLayout *layout, const char *owner);

#endif
