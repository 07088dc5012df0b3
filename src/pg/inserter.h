/*
 * inserter.h
 *	  Adds rows to a private table as COPY does, many to a page at a time.
 */
#ifndef CRABTEL_INSERTER_H
#define CRABTEL_INSERTER_H

#include "access/htup.h"
#include "datatype/timestamp.h"
#include "utils/relcache.h"

typedef struct Inserter Inserter;

extern Inserter *inserter_open(const char *table);
extern Relation inserter_table(const Inserter *inserter);
extern void inserter_add(Inserter *inserter, HeapTuple tuple);
extern void inserter_close(Inserter *inserter);

extern TimestampTz next_stored_at(void);

#endif
