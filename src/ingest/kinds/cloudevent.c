/*
 * cloudevent.c
 *	  Kind cloudevent: Mitos's events as structured JSON, into revisions and sandbox_events.
 */
#include "postgres.h"

#include "ingest/kinds/listing.h"

static const JsonField data[] = {
	{ID_FIELD("workspace")},
	{ID_FIELD("revision")},
	{ID_FIELD("contentManifest")},
	{"lineage", VALUE_TEXT, .max = 1024},
	{ID_FIELD("traceId")},
	{ID_FIELD("claim")},
	{ID_FIELD("oldPhase")},
	{ID_FIELD("newPhase")},
	{0},
};

static const JsonField fields[] = {
	{ID_FIELD("id")},
	{ID_FIELD("source")},
	{ID_FIELD("type")},
	{"subject", VALUE_TEXT, .max = 1024},
	{"time", .type = VALUE_TIME},
	{"data", VALUE_OBJECT, .members = data},
	{0},
};

static KeptQuery store = {.sql = STORE_ITEM("store_cloudevent")};

/* Events are items of no list, so they are followed like any lines. */
static const Listing events = {.fields = fields, .store = &store};

const Kind cloudevent_kind = {
	.name = "cloudevent",
	.max_record_bytes = (size_t) 1024 * 1024,
	.listing = &events,
	.take = listing_take_item,
};
