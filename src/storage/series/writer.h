/*
 * writer.h
 *	  Stores one source's samples as scrapes.
 */
#ifndef CRABTEL_WRITER_H
#define CRABTEL_WRITER_H

#include "storage/series/formats.h"

/* Set only the first two.  Use it as the owner, with SPI connected. */
typedef struct ScrapeWriter
{
	const char *workspace;
	const char *source;

	Scraped *samples;
	int count;
	int capacity;
	int64 past_retention;
} ScrapeWriter;

extern void scrape_writer_add(ScrapeWriter *writer, Scraped sample);
extern void scrape_writer_flush(ScrapeWriter *writer);

#endif
