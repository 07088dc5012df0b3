/*
 * subscriber.c
 *	  Tells whether this database gets its history by logical replication.
 *
 * Packing replaces rows with their sum.  If a subscriber packed too, the publisher's
 * deletions would find no rows there, and its sum would be stored beside the subscriber's.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "fmgr.h"
#include "utils/catcache.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "storage/maintenance/subscriber.h"

/* The tables whose rows rollup() replaces. */
static const char *const packed_tables[] = {"hot_metrics", "scrapes", "tallies"};

/* A disabled subscription counts too, since it may go on.  This locks none of our tables. */
bool
is_subscriber(void)
{
	Oid schema = get_namespace_oid("crabtel_private", true);
	int count = 0;

	for (size_t i = 0; i < lengthof(packed_tables); i++)
	{
		CatCList *subscriptions = SearchSysCacheList1(
			SUBSCRIPTIONRELMAP, ObjectIdGetDatum(get_relname_relid(packed_tables[i], schema)));

		count += subscriptions->n_members;
		ReleaseSysCacheList(subscriptions);
	}
	return count > 0;
}

PG_FUNCTION_INFO_V1(crabtel_is_subscriber);
Datum
crabtel_is_subscriber(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(is_subscriber());
}
