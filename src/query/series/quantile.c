/*
 * quantile.c
 *	  A quantile from a histogram's buckets, as Prometheus estimates it.
 *
 * Where Prometheus gives NaN this gives NULL, since in SQL NaN is above every threshold.
 */
#include "postgres.h"

#include <math.h>

#include "fmgr.h"
#include "utils/array.h"
#include "utils/builtins.h"

typedef struct Bucket
{
	double bound;
	double count; /* of all up to the bound */
} Bucket;

static int
compare_buckets(const void *left, const void *right)
{
	double a = ((const Bucket *) left)->bound;
	double b = ((const Bucket *) right)->bound;

	return (a > b) - (a < b);
}

/* A series whose "le" is not a number is no bucket. */
static Bucket *
read_buckets(ArrayType *bounds, ArrayType *counts, int *count)
{
	Bucket *buckets = palloc(ArrayGetNItems(ARR_NDIM(bounds), ARR_DIMS(bounds)) * sizeof(Bucket));
	ArrayIterator next_bound = array_create_iterator(bounds, 0, NULL);
	ArrayIterator next_count = array_create_iterator(counts, 0, NULL);
	NullableDatum bound;
	NullableDatum seen;

	*count = 0;
	while (array_iterate(next_bound, &bound.value, &bound.isnull) &&
		   array_iterate(next_count, &seen.value, &seen.isnull))
	{
		const char *label = bound.isnull || seen.isnull ? "" : TextDatumGetCString(bound.value);
		char *end;
		double limit = strtod(label, &end);

		if (end != label && *end == '\0' && !isnan(limit))
			buckets[(*count)++] = (Bucket){limit, DatumGetFloat8(seen.value)};
	}
	return buckets;
}

/*
 * Add up buckets of one bound, and let no count fall below the one before.  Returns
 * how many stay.
 */
static int
settle(Bucket *buckets, int count)
{
	int kept = 0;

	qsort(buckets, count, sizeof(Bucket), compare_buckets);
	for (int i = 0; i < count; i++)
	{
		if (kept > 0 && buckets[i].bound == buckets[kept - 1].bound)
			buckets[kept - 1].count += buckets[i].count;
		else
			buckets[kept++] = buckets[i];
	}
	for (int i = 1; i < kept; i++)
		buckets[i].count = Max(buckets[i - 1].count, buckets[i].count);
	return kept;
}

/* Values are taken to lie evenly within a bucket, and the first bucket to begin at zero. */
static double
estimate(double quantile, const Bucket *buckets, int count)
{
	const Bucket *last = &buckets[count - 1];
	const Bucket *holder = buckets;
	double rank = quantile * last->count;
	Bucket below = {0};

	if (!(last->bound == INFINITY && last->count > 0))
		return NAN;
	while (holder < last && !(holder->count >= rank))
		below = *holder++;

	if (holder == last)
		return below.bound;
	if (holder == buckets && holder->bound <= 0)
		return holder->bound;
	return below.bound +
		   (holder->bound - below.bound) * ((rank - below.count) / (holder->count - below.count));
}

/* SQL: bucket_quantile(quantile, bounds text[], counts float8[]) */
PG_FUNCTION_INFO_V1(crabtel_bucket_quantile);
Datum
crabtel_bucket_quantile(PG_FUNCTION_ARGS)
{
	double quantile = PG_GETARG_FLOAT8(0);
	int count;
	Bucket *buckets = read_buckets(PG_GETARG_ARRAYTYPE_P(1), PG_GETARG_ARRAYTYPE_P(2), &count);
	double value;

	if (!(quantile >= 0 && quantile <= 1))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("quantile must be from 0 to 1"), errhint("The 99th percentile is 0.99."));

	count = settle(buckets, count);
	value = count >= 2 ? estimate(quantile, buckets, count) : NAN;
	if (isnan(value))
		PG_RETURN_NULL();
	PG_RETURN_FLOAT8(value);
}
