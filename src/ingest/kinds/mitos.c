/*
 * mitos.c
 *	  Kind mitos: Sandbox objects, from kubectl or from the Kubernetes API.
 *
 * An object's spec may hold environment values, which no field here names.
 */
#include "postgres.h"

#include "ingest/kinds/listing.h"

#define OBJECT_FIELD(key, fields) (key), VALUE_OBJECT, .members = (fields)

#define MAX_CHILDREN 100000

static const char *const keys[] = {"items", NULL};

static const JsonField reference[] = {{ID_FIELD("name")}, {0}};
static const JsonField full_name[] = {{ID_FIELD("name")}, {ID_FIELD("namespace")}, {0}};
static const JsonField identity[] = {{OBJECT_FIELD("metadata", full_name)}, {0}};

static const JsonField metadata[] = {
	{ID_FIELD("name")},
	{ID_FIELD("namespace")},
	{"creationTimestamp", .type = VALUE_TIME},
	{"labels", .type = VALUE_JSON},
	{0},
};

static const JsonField source[] = {
	{OBJECT_FIELD("poolRef", reference)},
	{OBJECT_FIELD("fromSandbox", reference)},
	{0},
};

static const JsonField spec[] = {
	{OBJECT_FIELD("source", source)},
	{OBJECT_FIELD("workspaceRef", reference)},
	{"replicas", .type = VALUE_INTEGER},
	{0},
};

static const JsonField child_fields[] = {
	{ID_FIELD("name")},
	{ID_FIELD("phase")},
	{ID_FIELD("node")},
	{ID_FIELD("endpoint")},
	{ID_FIELD("sandboxID")},
	{ID_FIELD("vmId")},
	{0},
};
static const JsonField child[] = {{OBJECT_FIELD("children", child_fields)}, {0}};

static const JsonField status[] = {
	{ID_FIELD("phase")},
	{ID_FIELD("node")},
	{ID_FIELD("endpoint")},
	{ID_FIELD("sandboxID")},
	{"readyReplicas", .type = VALUE_INTEGER},
	{"children", VALUE_ARRAY, .max = MAX_CHILDREN, .members = child},
	{0},
};

static const JsonField fields[] = {
	{ID_FIELD("kind")},
	{OBJECT_FIELD("metadata", metadata)},
	{OBJECT_FIELD("spec", spec)},
	{OBJECT_FIELD("status", status)},
	{0},
};

static char *
page_url(const char *location, const char *previous_url, Span previous_page)
{
	char *first = url_with_parameter(location, "limit", CppAsString2(LISTING_PAGE_ITEMS));
	JsonLists found;

	if (previous_url == NULL)
		return first;
	found = json_lists_read(previous_page, keys);
	if (found.problem != NULL || found.lists == NIL ||
		((JsonList *) llast(found.lists))->next_page == NULL)
		return NULL;
	return url_with_parameter(first, "continue", ((JsonList *) llast(found.lists))->next_page);
}

static const char *
coverage(const JsonLists *found, bool is_polled)
{
	const JsonList *last = llast(found->lists);

	return last->next_page == NULL && (last->key != NULL || !is_polled) ? "all" : NULL;
}

static KeptQuery store = {.sql = STORE_ITEM("store_mitos_sandbox")};
static KeptQuery conclude = {.sql = CONCLUDE_LISTING("conclude_mitos_sandboxes")};
static const Listing listing = {keys, fields, identity, &store, &conclude, coverage};

const Kind mitos_kind = {LISTING_KIND("mitos", &listing, "/apis/mitos.run/v1/sandboxes"),
						 .page_url = page_url};
