/*
 * disk_memo.h
 *	  Stands in for df while a box's disk stands still.
 */
#ifndef CRABTEL_DISK_MEMO_H
#define CRABTEL_DISK_MEMO_H

#include "probe/sample.h"

/* Zero it to begin. */
typedef struct DiskMemo
{
	double used;
	double total;
	double percent;
	double written; /* the box's counter when df ran */
	int repeats;	/* how many more samples may have these figures */
} DiskMemo;

extern void disk_memo_note(DiskMemo *memo, const Sample *sample);
extern void disk_memo_repeat(DiskMemo *memo, Sample *sample);

#endif
