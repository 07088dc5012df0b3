/*
 * crabbox.c
 *	  Kind crabbox: a coordinator's leases and runs, with their telemetry.
 *
 * Only the two lists are asked for.  A heartbeat would extend a paid lease.
 */
#include "postgres.h"

#include "ingest/kinds/listing.h"

#define LEASES_PATH "/v1/leases"
#define ONLY_ACTIVE "&state=active"

static const char *const keys[] = {"leases", "runs", "lease", "run", NULL};

static const JsonField port[] = {{"sshFallbackPorts", .type = VALUE_INTEGER}};
static const JsonField word[] = {{"command", .type = VALUE_TEXT}};
static const JsonField identity[] = {{ID_FIELD("id")}, {"startedAt", .type = VALUE_JSON}, {0}};

/* Those of a lease, and then those of a run. */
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
	{"telemetry", .type = VALUE_JSON},
	{"telemetryHistory", .type = VALUE_JSON},

	{ID_FIELD("leaseID")},
	{"command", VALUE_ARRAY, .max = 10000, .members = word},
	{"label", .type = VALUE_TEXT},
	{"exitCode", .type = VALUE_INTEGER},
	{"durationMs", VALUE_COUNT, .max = INT64CONST(1000000000000)},
	{"startedAt", .type = VALUE_TIME},
	{"endedAt", .type = VALUE_TIME},
	{0},
};

static bool
is_whole_lease_list(const JsonList *list)
{
	return list->is_list && list->count < LISTING_PAGE_ITEMS && list->key == keys[0];
}

/* The API has no paging.  Where ended leases crowd the list, we ask again for the active ones. */
static char *
page_url(const char *location, const char *previous_url, Span previous_page)
{
	char *leases = url_with_parameter(location, "limit", CppAsString2(LISTING_PAGE_ITEMS));
	size_t path_end = strcspn(leases, "?");

	if (previous_url == NULL)
		return leases;
	if (strcmp(previous_url, leases) == 0 &&
		list_length(json_lists_read(previous_page, keys).items) >= LISTING_PAGE_ITEMS)
		return psprintf("%s" ONLY_ACTIVE, leases);
	if (strncmp(previous_url, leases, strlen(leases)) != 0)
		return NULL;
	return psprintf("%.*s/v1/runs%s", (int) (path_end - strlen(LEASES_PATH)), leases,
					leases + path_end);
}

static const char *
coverage(const JsonLists *found, bool is_polled)
{
	const JsonList *first = linitial(found->lists);

	/* The command prints a bare array, and an empty one could be of runs. */
	if (is_whole_lease_list(first) || (first->is_list && first->key == NULL && first->count > 0 &&
									   first->count < LISTING_PAGE_ITEMS))
		return first->key ? "all" : "all, unless runs";
	if (is_polled && list_length(found->lists) > 1 && is_whole_lease_list(lsecond(found->lists)))
		return "active";
	return NULL;
}

static KeptQuery store = {.sql = STORE_ITEM("store_crabbox_item")};
static KeptQuery conclude = {.sql = CONCLUDE_LISTING("end_unlisted_leases")};
static const Listing listing = {keys, fields, identity, &store, &conclude, coverage};

const Kind crabbox_kind = {LISTING_KIND("crabbox", &listing, LEASES_PATH), .needs_usual_path = true,
						   .page_url = page_url};
