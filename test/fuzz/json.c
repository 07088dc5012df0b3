/*
 * json.c
 *	  The targets for JSON, and for the decoders that read it by a list of fields.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/builtins.h"

#include "formats/gempba/gempba.h"
#include "formats/json/json_any.h"
#include "formats/json/json_nested.h"
#include "formats/text/credentials.h"
#include "ingest/kinds/listing.h"
#include "probe/sample.h"
#include "targets.h"

/* Escapes and huge numbers trouble only the server, and depth only us. */
static void
check_reader(const char *data, size_t length)
{
	char *text = as_text(data, length);
	Jsonb *theirs = server_jsonb(text);
	JsonReader json;

	json_begin(&json, text, strlen(text));
	json_skip(&json);
	if (theirs != NULL)
		REQUIRE(json_end(&json) || strstr(json.problem, "nested") != NULL);
	else if (strpbrk(text, "\\eE") == NULL)
		REQUIRE(!json_end(&json));
}

/* A string may stand for the JSON in it; all else that both accept is read as the server does. */
static void
check_any_value(const char *data, size_t length)
{
	Jsonb *theirs = server_jsonb(as_text(data, length));
	JsonReader json;
	Datum ours;

	json_begin(&json, data, length);
	if (!json_read_any(&json, &ours) || !json_end(&json))
		return;
	check_jsonb(DatumGetJsonbP(ours));
	if (theirs != NULL && !JB_ROOT_IS_SCALAR(theirs) && pg_verifymbstr(data, (int) length, true))
		REQUIRE(compareJsonbContainers(&theirs->root, &DatumGetJsonbP(ours)->root) == 0);
}

/* Each item is one whole value of the document, and each is counted in one list. */
static void
check_lists(const char *data, size_t length)
{
	static const char *const keys[] = {"items", "leases", NULL};
	JsonLists found = json_lists_read((Span){data, length}, keys);
	int64 count = 0;
	ListCell *cell;

	foreach(cell, found.lists)
		count += ((JsonList *) lfirst(cell))->count;
	REQUIRE(count == list_length(found.items));

	foreach(cell, found.items)
	{
		const Record *item = lfirst(cell);
		JsonReader json;

		REQUIRE(item->data >= data && item->data + item->length <= data + length);
		json_begin(&json, item->data, item->length);
		json_skip(&json);
		REQUIRE(json_end(&json));
	}
}

FUZZ_TARGET(json)
{
	check_reader(data, length);
	check_any_value(data, length);
	check_lists(data, length);
}

/* SQL counts on this for an event. */
static void
check_short_strings(Jsonb *event)
{
	JsonbIterator *iterator = JsonbIteratorInit(&event->root);
	JsonbIteratorToken token;
	JsonbValue part;

	while ((token = JsonbIteratorNext(&iterator, &part, false)) != WJB_DONE)
		REQUIRE(token != WJB_VALUE || part.type != jbvString || part.val.string.len <= 1024);
}

/* The first line names a kind, and the rest is an item for SQL to store. */
FUZZ_TARGET(item)
{
	static const Kind *const kinds[] = {&cloudevent_kind,	&crabbox_kind, &forkd_metering_kind,
										&forkd_vitals_kind, &mitos_kind,   &pandastack_kind};
	Span input = {data, length};
	const char *name = take_line(&input);

	for (size_t i = 0; i < lengthof(kinds); i++)
	{
		JsonField field = {"item", VALUE_OBJECT, .members = kinds[i]->listing->fields};
		JsonReader json;
		Datum item;

		if (strcmp(name, kinds[i]->name) != 0)
			continue;
		json_begin(&json, input.data, input.length);
		if (!json_read_nested(&json, &field, &item) || json.problem != NULL)
			continue;
		check_jsonb(DatumGetJsonbP(item));
		if (kinds[i] == &cloudevent_kind)
			check_short_strings(DatumGetJsonbP(item));
	}
}

FUZZ_TARGET(gempba)
{
	Broadcast line;
	Topology topology;

	if (gempba_read_line(data, length, &line) == NULL && line.topology.length > 0)
		gempba_read_topology(line.topology, &topology);
}

FUZZ_TARGET(sample)
{
	Jsonb *json = server_jsonb(as_text(data, length));
	Sample sample;

	if (json == NULL)
		return;
	mask_jsonb_credentials(json);
	if (!sample_from_jsonb(&sample, json))
		return;
	json = sample_to_jsonb(&sample);
	REQUIRE(sample_from_jsonb(&sample, json));
	REQUIRE(compareJsonbContainers(&json->root, &sample_to_jsonb(&sample)->root) == 0);
}
