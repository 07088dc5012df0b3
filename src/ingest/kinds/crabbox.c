/*
 * crabbox.c
 *	  Kind crabbox: a coordinator's leases and runs, with their telemetry.
 *
 * Only the two lists are asked for.  A heartbeat would extend a paid lease.
 *
 * A coordinator takes the newest 500 leases that fit the query, and only then leaves out
 * those of other owners.  Ended leases can thus crowd a live one out of a list that looks
 * short.  So a poll asks for the active leases first, and only that list shows what is gone.
 */
#include "postgres.h"

#include "ingest/kinds/listing.h"

#define LEASES_PATH "/v1/leases"
#define ONLY_ACTIVE "&state=active"

static const char *const keys[] = {"leases", "runs", "lease", "run", NULL};

static const JsonField port[] = {{"sshFallbackPorts", .type = VALUE_INTEGER}};
static const JsonField word[] = {{"command", .type = VALUE_TEXT}};
static const JsonField identity[] = {{ID_FIELD("id")}, {0}};

/* Those of a lease, and then those that only a run has. */
static const JsonField fields[] = {
	{ID_FIELD("id")},
	{ID_FIELD("slug")},
	{ID_FIELD("provider")},
	{ID_FIELD("target")},
	{ID_FIELD("owner")},
	{ID_FIELD("org")},
	{ID_FIELD("class")},
	{ID_FIELD("serverType")},
	{ID_FIELD("host")},
	{ID_FIELD("sshUser")},
	{"sshPort", .type = VALUE_INTEGER},
	{"sshFallbackPorts", VALUE_ARRAY, .max = 100, .members = port},
	{"sshHostKey", VALUE_TEXT, .max = 8192},
	{ID_FIELD("state")},
	{"createdAt", .type = VALUE_TIME},
	{"updatedAt", .type = VALUE_TIME},
	{"expiresAt", .type = VALUE_TIME},
	{"endedAt", .type = VALUE_TIME},
	{"telemetry", .type = VALUE_JSON},
	{"telemetryHistory", .type = VALUE_JSON},

	{ID_FIELD("leaseID")},
	{"command", VALUE_ARRAY, .max = 10000, .members = word},
	{"label", .type = VALUE_TEXT},
	{"exitCode", .type = VALUE_INTEGER},
	{"durationMs", VALUE_COUNT, .max = INT64CONST(1000000000000)},
	{"startedAt", .type = VALUE_TIME},
	{0},
};

/* The active leases, then all leases, then the runs. */
static char *
page_url(const char *location, const char *previous_url, Span previous_page)
{
	char *all = url_with_parameter(location, "limit", CppAsString2(LISTING_PAGE_ITEMS));
	char *active = psprintf("%s" ONLY_ACTIVE, all);
	size_t path_end = strcspn(all, "?");

	if (previous_url == NULL)
		return active;

	/* After an empty answer, the next list would be taken for that of the active leases. */
	if (strcmp(previous_url, active) == 0)
		return json_lists_read(previous_page, keys).lists != NIL ? all : NULL;
	if (strcmp(previous_url, all) == 0)
		return psprintf("%.*s/v1/runs%s", (int) (path_end - strlen(LEASES_PATH)), all,
						all + path_end);
	return NULL;
}

/* A bare array is what "crabbox list --json" prints, and that has only one provider's leases. */
static const char *
coverage(const JsonLists *found, bool is_polled)
{
	const JsonList *first = linitial(found->lists);

	if (!first->is_list || first->key != keys[0] || first->count >= LISTING_PAGE_ITEMS)
		return NULL;
	return is_polled ? "active" : "all";
}

static KeptQuery store = {.sql = STORE_ITEM("store_crabbox_item")};
static KeptQuery conclude = {.sql = CONCLUDE_LISTING("end_unlisted_leases")};
static const Listing listing = {keys, fields, identity, &store, &conclude, coverage};

const Kind crabbox_kind = {LISTING_KIND("crabbox", &listing, LEASES_PATH), .needs_usual_path = true,
						   .page_url = page_url};
