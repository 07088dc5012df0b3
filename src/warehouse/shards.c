/*
 * shards.c
 *	  Which shard of a cluster a server is, and which shard each row belongs on.
 *
 * A Distributed table refuses every insert while one shard is down, so rows then go
 * straight to the shards' own tables.  Each must go where the Distributed table would
 * have put it: to the shard in whose share of the total weight its key falls.
 * ClickHouse works that out, since the key is a hash of its own.
 */
#include "postgres.h"

#include "formats/text/url.h"
#include "warehouse/row_binary.h"
#include "warehouse/shards.h"

/* The keys are sent in hex, so none can contain this. */
#define BOUNDARY "crabtel-keys"

/* Takes the answer to layout_query().  Returns false if it is not that. */
bool
shards_read_layout(Span answer, Layout *layout)
{
	ByteReader in = {(const uint8 *) answer.data, (const uint8 *) answer.data + answer.length,
					 NULL};

	*layout = (Layout){0};
	while (in.next != in.end)
	{
		uint64 weight = get_fixed(&in);
		uint64 servers = get_fixed(&in);
		uint64 is_own = get_fixed(&in);

		if (in.problem != NULL || weight > PG_INT32_MAX)
			return false;
		layout->weights = lappend_int(layout->weights, (int) weight);
		layout->has_replicas |= servers > 1;
		if (is_own)
			layout->own_shard = list_length(layout->weights);
	}
	return true;
}

static char *
placement_query(const char *sharding_key, const List *weights)
{
	StringInfo query = makeStringInfo();
	int64 total = 0;
	const ListCell *cell;

	appendStringInfoString(query, "SELECT toUInt64(0");
	foreach(cell, weights)
	{
		appendStringInfo(query, " + (slot >= " INT64_FORMAT ")", total);
		total += lfirst_int(cell);
	}
	appendStringInfo(
		query,
		") FROM (SELECT place, %s %% " INT64_FORMAT " AS slot FROM ("
		"SELECT place, unhex(workspace) AS workspace_id, unhex(sandbox) AS sandbox_id, row_id "
		"FROM batch)) ORDER BY place FORMAT RowBinary",
		sharding_key, total);
	return query->data;
}

/*
 * Asks for the shard of each row, as row_batch_place() takes it.  The keys would not fit
 * into a query, so they go beside it as the temporary table "batch".
 */
HttpRequest
shards_placement_request(const Warehouse *warehouse, const char *server, const Shipment *shipment,
						 const List *weights)
{
	StringInfo form = makeStringInfo();
	StringInfo url = makeStringInfo();
	HttpRequest request;

	appendStringInfoString(form, "--" BOUNDARY "\r\nContent-Disposition: form-data; "
								 "name=\"batch\"; filename=\"batch\"\r\n\r\n");
	row_batch_write_keys(&shipment->row_batch, form);
	appendStringInfoString(form, "\r\n--" BOUNDARY "--\r\n");

	request = warehouse_request(warehouse, server, placement_query(shipment->sharding_key, weights),
								(Span){form->data, form->len}, false);
	appendStringInfo(url, "%s&batch_format=TabSeparated&batch_structure=", request.url);
	url_append_bytes(url, "place UInt64, workspace String, sandbox String, row_id UInt64");
	request.url = url->data;
	request.headers = list_make1("Content-Type: multipart/form-data; boundary=" BOUNDARY);
	request.is_sent_once = false;
	return request;
}
