/*
 * versions.h
 *	  What has moved or changed between PostgreSQL's versions, and several files need.
 */
#ifndef CRABTEL_VERSIONS_H
#define CRABTEL_VERSIONS_H

#include "utils/relcache.h"

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

static inline Oid
primary_key_of(Relation table)
{
#if PG_VERSION_NUM >= 180000
	return RelationGetPrimaryKeyIndex(table, false);
#else
	return RelationGetPrimaryKeyIndex(table);
#endif
}

#endif
