/*
 * reader.h
 *	  Reads scraped series, one source's hour at a time.
 */
#ifndef CRABTEL_READER_H
#define CRABTEL_READER_H

#include "pg/query.h"
#include "storage/series/set.h"

typedef struct SourceHour
{
	const char *workspace;
	const char *source;
	TimestampTz hour;
} SourceHour;

/* The first three arguments of the functions in sql/storage/series.sql. */
#define SOURCE_HOUR_ARGUMENTS(key)                                                                 \
	text_argument((key)->workspace), text_argument((key)->source), time_argument((key)->hour)

/* The stored rows that went into a set, and the first that could not. */
typedef struct Loaded
{
	ArrayBuildState *rows; /* of tid; optional */
	int count;
	const char *problem;
} Loaded;

/* For any user. */
extern List *series_hours(const SeriesFilter *filter);
extern int series_load(const SourceHour *key, SeriesSet *set);

/* For the owner, with SPI connected. */
extern SourceHour source_hour_from(const Row *row);
extern bool load_scrapes(const SourceHour *key, SeriesSet *set, Size enough_bytes, Loaded *loaded);
extern bool load_blocks(const SourceHour *key, SeriesSet *set, int64 max_block_bytes,
						Size enough_bytes, Loaded *loaded);
extern void report_series_damage(int level, const SourceHour *key, const char *problem);

#endif
