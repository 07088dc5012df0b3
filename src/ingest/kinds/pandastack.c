/*
 * pandastack.c
 *	  Kind pandastack: the list of sandboxes.
 *
 * Any request about one sandbox would wake it, so only the list is asked for.
 */
#include "postgres.h"

#include "ingest/kinds/listing.h"

static const char *const keys[] = {"sandboxes", NULL};
static const JsonField identity[] = {{ID_FIELD("id")}, {0}};

static const JsonField fields[] = {
	{ID_FIELD("id")},
	{ID_FIELD("template")},
	{"cpu", VALUE_REAL, .zero_is_null = true, .max = 1000000},
	{"memory_mb", VALUE_COUNT, .zero_is_null = true, .max = PG_INT32_MAX},
	{ID_FIELD("status")},
	{"created_at", .type = VALUE_TIME},
	{"metadata", .type = VALUE_JSON},
	{0},
};

/* These also take the caller's role, since a sandbox names its own workspace. */
static KeptQuery store = {
	.sql = "SELECT crabtel_private.store_pandastack_sandbox(($1, $2, $3, $4), $5, $7) AS problem"};
static KeptQuery conclude = {
	.sql = "SELECT crabtel_private.end_unlisted_sandboxes(($1, $2, $3, $4), $5, $6, $7)"};
static const Listing listing = {keys, fields, identity, &store, &conclude, NULL};

const Kind pandastack_kind = {LISTING_KIND("pandastack", &listing, "/v1/sandboxes"),
							  .needs_usual_path = true};
