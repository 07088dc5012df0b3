/*
 * json_lists.h
 *	  Finds the items of what a platform's API or command prints.
 */
#ifndef CRABTEL_JSON_LISTS_H
#define CRABTEL_JSON_LISTS_H

#include "nodes/pg_list.h"

#include "base/span.h"

/* One value at the top of a document. */
typedef struct JsonList
{
	bool is_list;	 /* as opposed to one item on its own */
	const char *key; /* under which the items stood; NULL for a bare array */
	int64 count;
	const char *next_page; /* Kubernetes' token, if this is not the last page */
} JsonList;

typedef struct JsonLists
{
	List *lists;		 /* of JsonList */
	List *items;		 /* of Record */
	const char *problem; /* why the rest of the document could not be read */
	int64 problem_line;
} JsonLists;

/* "keys" ends with a NULL. */
extern JsonLists json_lists_read(Span document, const char *const *keys);

#endif
