/*
 * kind.c
 *	  The table of kinds.
 */
#include "postgres.h"

#include "fmgr.h"
#include "lib/stringinfo.h"
#include "nodes/pg_list.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "ingest/kind.h"

/* Those with a format of their own.  Most stores are a kind too. */
static const Kind *const platform_kinds[] = {
	&cloudevent_kind,	&crabbox_kind,
	&forkd_audit_kind,	&forkd_metering_kind,
	&forkd_vitals_kind, &gempba_kind,
	&mitos_kind,		&otlp_kind,
	&pandastack_kind,	&pandastack_events_kind,
	&prometheus_kind,
};

static int
compare_names(const ListCell *a, const ListCell *b)
{
	return strcmp(((const Kind *) lfirst(a))->name, ((const Kind *) lfirst(b))->name);
}

/* By name.  They last as long as the process. */
static const List *
all_kinds(void)
{
	static List *known;
	List *kinds = NIL;
	MemoryContext caller;

	if (known != NIL)
		return known;

	caller = MemoryContextSwitchTo(TopMemoryContext);
	for (size_t i = 0; i < lengthof(platform_kinds); i++)
		kinds = lappend(kinds, unconstify(Kind *, platform_kinds[i]));
	for (const Store *const *store = stores; *store != NULL; store++)
	{
		if (!(*store)->is_kind)
			continue;
		kinds = lappend(kinds, palloc(sizeof(Kind)));
		*(Kind *) llast(kinds) = kind_of_store(*store);
	}
	MemoryContextSwitchTo(caller);

	list_sort(kinds, compare_names);
	known = kinds;
	return known;
}

const Kind *
kind_named(const char *name)
{
	StringInfoData names;
	const ListCell *cell;

	initStringInfo(&names);
	foreach(cell, all_kinds())
	{
		const Kind *kind = lfirst(cell);

		if (strcmp(kind->name, name) == 0)
			return kind;
		appendStringInfo(&names, "%s%s", names.len > 0 ? ", " : "", kind->name);
	}
	ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("unknown kind \"%s\"", name),
			errhint("The kinds are: %s.", names.data));
}

/* SQL: does a source of this kind poll?  Raises an error unless it is a kind. */
PG_FUNCTION_INFO_V1(crabtel_is_polled);
Datum
crabtel_is_polled(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(kind_named(text_to_cstring(PG_GETARG_TEXT_PP(0)))->take_document != NULL);
}
