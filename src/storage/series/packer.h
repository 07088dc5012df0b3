/*
 * packer.h
 *	  Turns the scrapes of a closed hour into a block for each metric.
 */
#ifndef CRABTEL_PACKER_H
#define CRABTEL_PACKER_H

#include "storage/series/reader.h"

extern bool pack_scrapes(const SourceHour *key, bool *is_damaged);

#endif
