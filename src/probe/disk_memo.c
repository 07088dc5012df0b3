/*
 * disk_memo.c
 *	  Stands in for df while a box's disk stands still.
 *
 * Starting df costs a box several times as much as the rest of a sample.  A figure
 * that the box does not give is NaN, which fails every test here, so df runs then.
 */
#include "postgres.h"

#include <math.h>

#include "probe/disk_memo.h"

/* Deleting or reserving room writes next to nothing, so df has to run now and then. */
#define MAX_REPEATS 7

static bool
is_negligible(const DiskMemo *memo, double bytes)
{
	return fabs(bytes) < memo->total / 1000;
}

static bool
has_written_little(const DiskMemo *memo, const Sample *sample)
{
	return is_negligible(memo, sample->values[SAMPLE_DISK_WRITTEN] - memo->written);
}

/* Take a sample for which df was run. */
void
disk_memo_note(DiskMemo *memo, const Sample *sample)
{
	bool stands_still = is_negligible(memo, sample->values[SAMPLE_DISK_USED] - memo->used) &&
						has_written_little(memo, sample);

	*memo = (DiskMemo){
		.used = sample->values[SAMPLE_DISK_USED],
		.total = sample->values[SAMPLE_DISK_TOTAL],
		.percent = sample->values[SAMPLE_DISK_PERCENT],
		.written = sample->values[SAMPLE_DISK_WRITTEN],
		.repeats = stands_still ? MAX_REPEATS : 0,
	};
}

/* Complete a sample for which it was not, if the memo is the reason. */
void
disk_memo_repeat(DiskMemo *memo, Sample *sample)
{
	if (memo->repeats == 0)
		return;
	sample->values[SAMPLE_DISK_USED] = memo->used;
	sample->values[SAMPLE_DISK_TOTAL] = memo->total;
	sample->values[SAMPLE_DISK_PERCENT] = memo->percent;
	memo->repeats = has_written_little(memo, sample) ? memo->repeats - 1 : 0;
}
