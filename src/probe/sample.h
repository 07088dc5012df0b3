/*
 * sample.h
 *	  One look at a box: its figures, their limits, and their JSON form.
 */
#ifndef CRABTEL_SAMPLE_H
#define CRABTEL_SAMPLE_H

#include <math.h>

#include "datatype/timestamp.h"
#include "mb/pg_wchar.h"
#include "utils/jsonb.h"

#define SAMPLE_SOURCE_CHARACTERS 32

/* The largest integer that JavaScript clients, and a double, hold exactly. */
#define MAX_EXACT 9007199254740991.0

typedef enum SampleFieldId
{
	SAMPLE_CPU_COUNT,
	SAMPLE_LOAD1,
	SAMPLE_LOAD5,
	SAMPLE_LOAD15,
	SAMPLE_MEMORY_USED,
	SAMPLE_MEMORY_TOTAL,
	SAMPLE_MEMORY_PERCENT,
	SAMPLE_DISK_USED,
	SAMPLE_DISK_TOTAL,
	SAMPLE_DISK_PERCENT,
	SAMPLE_UPTIME,
	SAMPLE_CPU_USE,
	SAMPLE_CPU_STEAL,
	SAMPLE_CPU_LIMIT,
	SAMPLE_NET_RX,
	SAMPLE_NET_TX,
	SAMPLE_DISK_READ,
	SAMPLE_DISK_WRITTEN,
	SAMPLE_FIELD_COUNT,
} SampleFieldId;

typedef enum FieldType
{
	FIELD_REAL,	 /* a double precision column */
	FIELD_COUNT, /* a bigint column */
} FieldType;

typedef struct SampleField
{
	const char *key; /* in Crabbox's JSON; NULL if it has none */
	const char *column;
	FieldType type;
	double min; /* less is dropped */
	double max; /* more is clamped */
} SampleField;

extern const SampleField sample_fields[SAMPLE_FIELD_COUNT];

typedef struct Sample
{
	TimestampTz captured_at;
	char source[SAMPLE_SOURCE_CHARACTERS * MAX_MULTIBYTE_CHAR_LEN + 1];
	double values[SAMPLE_FIELD_COUNT]; /* NaN where missing */
} Sample;

extern void sample_init(Sample *sample);
extern void sample_set_source(Sample *sample, const char *text, int length);
extern bool sample_sanitize(Sample *sample);
extern bool sample_from_jsonb(Sample *sample, Jsonb *json);
extern Jsonb *sample_to_jsonb(const Sample *sample);

static inline bool
sample_has(const Sample *sample, SampleFieldId field)
{
	return !isnan(sample->values[field]);
}

#endif
