/*
 * listing.c
 *	  What the kinds share that mirror a platform's list of things.
 *
 * Each item is checked against its fields here, and stored by SQL.  Something counts
 * as gone only if a whole list lacks it, so any doubt about the list keeps everything.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "formats/json/json_nested.h"
#include "formats/text/url.h"
#include "ingest/kinds/listing.h"
#include "pg/access.h"
#include "storage/common/contention.h"

/* Returns why it cannot be read, or NULL. */
static const char *
read_item(const Record *record, const JsonField *fields, Datum *item)
{
	JsonReader json;
	bool has_fields;

	json_begin(&json, record->data, record->length);
	has_fields =
		json_read_nested(&json, &(JsonField){"item", VALUE_OBJECT, .members = fields}, item);
	if (json.problem == NULL && !has_fields)
		return "it has none of the keys of this kind";
	return json.problem;
}

static void
run_for_origin(const Intake *intake, KeptQuery *query, Argument fifth, const Argument *sixth)
{
	Argument arguments[] = {
		text_argument(intake->workspace),
		text_argument(intake->source),
		text_argument(intake->poll					? "source"
					  : role_is_admin(intake->role) ? "admin"
													: "writer"),
		time_argument(intake->began_at),
		fifth,
		sixth ? *sixth : text_argument(NULL),
		{.type = OIDOID, .value = ObjectIdGetDatum(intake->role)}, /* for a kind that needs it */
	};

	query_run_with(query, arguments, lengthof(arguments));
}

const char *
listing_take_item(Intake *intake, void *unused, const Record *record)
{
	const Listing *listing = intake->kind->listing;
	Datum item;
	const char *problem = read_item(record, listing->fields, &item);
	Row result;

	if (problem != NULL)
		return problem;
	run_for_origin(intake, listing->store, (Argument){.type = JSONBOID, .value = item}, NULL);
	result = query_row(0);
	return row_text(&result, "problem");
}

/* A rejected item is still there, if one can tell which it is.  Returns false if one cannot. */
static bool
identify_items(const Listing *listing, const List *items, ArrayBuildState *identities)
{
	MemoryContext scratch =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel item", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	bool are_known = true;
	ListCell *cell;

	foreach(cell, items)
	{
		Datum identity;

		if (read_item(lfirst(cell), listing->identity, &identity) == NULL)
			array_append_value(identities, identity);
		else
			are_known = false;
		MemoryContextReset(scratch);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
	return are_known;
}

static const char *
coverage_of(const Intake *intake, const JsonLists *found)
{
	const Listing *listing = intake->kind->listing;
	const JsonList *last = found->lists ? llast(found->lists) : NULL;

	if (found->problem != NULL || last == NULL || !last->is_list)
		return NULL;
	return listing->coverage ? listing->coverage(found, intake->poll != NULL) : "all";
}

void
listing_take_document(Intake *intake, Span document)
{
	const Listing *listing = intake->kind->listing;
	JsonLists found = json_lists_read(document, listing->keys);
	ArrayBuildState *identities = initArrayResult(JSONBOID, CurrentMemoryContext, false);
	const char *coverage = coverage_of(intake, &found);
	Argument scope;

	/* Two lists may have the same items, in any order. */
	take_turn("list", intake->workspace, intake->kind->name);
	intake_take_records(intake, found.items);
	if (found.problem != NULL)
		intake_reject(intake, found.problem_line, found.problem);
	else if (found.lists == NIL && intake->poll != NULL && !intake->poll->has_failed)
		intake_reject(intake, 1, "the answer is empty");

	if (!identify_items(listing, found.items, identities))
		coverage = NULL;
	scope = text_argument(coverage);
	if (coverage != NULL || intake->accepted > 0)
		run_for_origin(intake, listing->conclude, array_argument(identities), &scope);
}

char *
url_with_parameter(const char *url, const char *name, const char *value)
{
	StringInfoData longer;

	initStringInfo(&longer);
	appendStringInfo(&longer, "%s%c%s=", url, strchr(url, '?') ? '&' : '?', name);
	url_append_bytes(&longer, value);
	return longer.data;
}
