/*
 * json_lists.c
 *	  Finds the items of what a platform's API or command prints.
 *
 * A document is any number of values.  Each is an array of items, null for an empty
 * one, an object that has the items under a known key, or one item.  The items
 * before a syntax error are still given.
 */
#include "postgres.h"

#include "formats/json/json_reader.h"
#include "formats/records/framer.h"
#include "formats/records/json_lists.h"

#define MAX_ITEMS 1000000

typedef struct Finder
{
	JsonReader json;
	const char *const *keys;
	JsonLists found;
	const char *counted_to;
	int64 line;
} Finder;

static int64
line_at(Finder *finder, const char *place)
{
	for (; finder->counted_to < place; finder->counted_to++)
		finder->line += *finder->counted_to == '\n';
	return finder->line;
}

static void
add_item(Finder *finder, JsonList *list, Span item)
{
	Record *record = palloc(sizeof(Record));

	*record = (Record){.type = item.data[0] == '{' ? RECORD_OBJECT : RECORD_TEXT,
					   .data = item.data,
					   .length = item.length,
					   .line = line_at(finder, item.data)};
	finder->found.items = lappend(finder->found.items, record);
	list->count++;
	if (list_length(finder->found.items) > MAX_ITEMS)
		json_fail(&finder->json, "there are more than %d items", MAX_ITEMS);
}

/* An array, null, or one item. */
static void
read_items(Finder *finder, JsonList *list)
{
	JsonReader *json = &finder->json;
	Span item;

	list->is_list = json_at(json, JSON_TOKEN_ARRAY_START) || json_at(json, JSON_TOKEN_NULL);
	if (json_at(json, JSON_TOKEN_ARRAY_START))
	{
		for (json_enter_array(json); json_next_item(json) && json_read_span(json, &item);)
			add_item(finder, list, item);
	}
	else if (!json_skip_null(json) && json_read_span(json, &item))
		add_item(finder, list, item);
}

static void
read_list_metadata(JsonReader *json, JsonList *list)
{
	Span token;

	for (json_enter_object(json); json_next_key(json);)
	{
		if (!span_is(json->key, "continue") || !json_at(json, JSON_TOKEN_STRING))
			json_skip(json);
		else if (json_read_bytes(json, &token) && token.length > 0)
			list->next_page = pnstrdup(token.data, token.length);
	}
}

static const char *
known_key(const Finder *finder)
{
	const char *const *key = finder->keys;

	while (*key != NULL && !span_is(finder->json.key, *key))
		key++;
	return *key;
}

static void
read_object(Finder *finder, JsonList *list)
{
	JsonReader *json = &finder->json;
	const char *start = json->lexer->token_start;

	for (json_enter_object(json); json_next_key(json);)
	{
		const char *key = known_key(finder);

		if (key != NULL)
		{
			list->key = list->key ? list->key : key;
			read_items(finder, list);
		}
		else if (span_is(json->key, "metadata") && json_at(json, JSON_TOKEN_OBJECT_START))
			read_list_metadata(json, list);
		else
			json_skip(json);
	}
	if (list->key == NULL && json->problem == NULL)
		add_item(finder, list, (Span){start, json->lexer->prev_token_terminator - start});
}

JsonLists
json_lists_read(Span document, const char *const *keys)
{
	Finder finder = {.keys = keys, .counted_to = document.data, .line = 1};
	JsonReader *json = &finder.json;

	json_begin(json, document.data, document.length);
	while (json->problem == NULL && !json_at(json, JSON_TOKEN_END))
	{
		JsonList *list = palloc0(sizeof(JsonList));

		finder.found.lists = lappend(finder.found.lists, list);
		if (json_at(json, JSON_TOKEN_OBJECT_START))
			read_object(&finder, list);
		else
			read_items(&finder, list);
		if (list_length(finder.found.lists) > MAX_ITEMS)
			json_fail(json, "there are more than %d items", MAX_ITEMS);
	}

	if (json->problem != NULL)
	{
		const char *end = document.data + document.length;
		bool is_cut_off = json->lexer->token_terminator == end && json->depth > 0;

		finder.found.problem = is_cut_off ? "invalid JSON: the listing is cut off" : json->problem;
		finder.found.problem_line = line_at(&finder, json->lexer->token_terminator);
	}
	return finder.found;
}
