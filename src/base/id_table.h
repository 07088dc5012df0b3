/*
 * id_table.h
 *	  Hash tables keyed by the id of a lease, run or the like.
 */
#ifndef CRABTEL_ID_TABLE_H
#define CRABTEL_ID_TABLE_H

#include "nodes/pg_list.h"
#include "utils/hsearch.h"

/* The tables' CHECK constraints allow 255 bytes. */
typedef char Id[256];

extern HTAB *id_table_create(const char *name, Size entry_size, MemoryContext parent);
extern HTAB *number_table_create(const char *name, Size entry_size, MemoryContext parent);
extern void *id_table_find(HTAB *table, const char *id);
extern void *id_table_enter(HTAB *table, const char *id, Size entry_size, bool *found);
extern List *id_table_entries(HTAB *table);

#endif
