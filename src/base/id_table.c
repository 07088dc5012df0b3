/*
 * id_table.c
 *	  Hash tables keyed by the id of a lease, run or the like.
 *
 * An entry begins with an Id, and stays at its address until it is removed.
 */
#include "postgres.h"

#include "base/id_table.h"

HTAB *
id_table_create(const char *name, Size entry_size, MemoryContext parent)
{
	HASHCTL control = {.keysize = sizeof(Id), .entrysize = entry_size, .hcxt = parent};

	return hash_create(name, 16, &control, HASH_ELEM | HASH_STRINGS | HASH_CONTEXT);
}

/* For entries that begin with a uint64 instead. */
HTAB *
number_table_create(const char *name, Size entry_size, MemoryContext parent)
{
	HASHCTL control = {.keysize = sizeof(uint64), .entrysize = entry_size, .hcxt = parent};

	return hash_create(name, 16, &control, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
}

void *
id_table_find(HTAB *table, const char *id)
{
	return hash_search(table, id, HASH_FIND, NULL);
}

/* Find an entry, or add one that is zero but for its id. */
void *
id_table_enter(HTAB *table, const char *id, Size entry_size, bool *found)
{
	char *entry = hash_search(table, id, HASH_ENTER, found);

	if (!*found)
		memset(entry + sizeof(Id), 0, entry_size - sizeof(Id));
	return entry;
}

/* Of any hash table.  Unlike a scan, a list may be left half-way, and entries removed meanwhile. */
List *
id_table_entries(HTAB *table)
{
	HASH_SEQ_STATUS scan;
	List *entries = NIL;
	void *entry;

	hash_seq_init(&scan, table);
	while ((entry = hash_seq_search(&scan)) != NULL)
		entries = lappend(entries, entry);
	return entries;
}
