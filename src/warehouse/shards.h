/*
 * shards.h
 *	  Which shard of a cluster a server is, and which shard each row belongs on.
 */
#ifndef CRABTEL_WAREHOUSE_SHARDS_H
#define CRABTEL_WAREHOUSE_SHARDS_H

#include "warehouse/client.h"
#include "warehouse/shipment.h"

/* A cluster as one of its servers sees it.  Shards count from 1. */
typedef struct Layout
{
	List *weights; /* an integer for each shard */
	int own_shard; /* 0 if the server is none of them */
	bool has_replicas;
} Layout;

extern bool shards_read_layout(Span answer, Layout *layout);
extern HttpRequest shards_placement_request(const Warehouse *warehouse, const char *server,
											const Shipment *shipment, const List *weights);

#endif
