/*
 * formats.h
 *	  How scraped samples are stored: layouts, scrapes and blocks.
 */
#ifndef CRABTEL_FORMATS_H
#define CRABTEL_FORMATS_H

#include "storage/series/set.h"

/* A sample on its way in. */
typedef struct Scraped
{
	Span series;
	Span name;
	TimedValue sample;
	int place; /* the writer's */
} Scraped;

/* Where each value of a scrape goes; NULL for a series that is not wanted. */
typedef struct Layout
{
	int count;
	Series **series;
} Layout;

/* The readers return NULL, or what is wrong with the bytes. */
extern void layout_write(StringInfo text, const Scraped *samples, int count);
extern bytea *layout_pack(const StringInfoData *text);
extern const char *layout_unpack(const bytea *packed, SeriesSet *set, Layout *layout);

extern bytea *scrape_pack(const Scraped *samples, int count);
extern const char *scrape_unpack(const bytea *packed, const Layout *layout, SeriesSet *set);

extern bytea *series_block_pack(const List *series);
extern const char *series_block_unpack(const bytea *packed, const char *name, SeriesSet *set);

#endif
