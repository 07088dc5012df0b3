/*
 * scope.c
 *	  Which routes a token's scopes open.
 *
 * Scopes only take away: a route's function still runs with the rights of the token's
 * role.  A token without scopes has them all, unless it is write-only.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "ingest/kind.h"
#include "portal/responder/scope.h"

#define INGEST_PREFIX "ingest:"

static const struct
{
	const char *name;
	bool only_sends; /* then a write-only token has it */
} scopes[SCOPE_COUNT] = {
	[SCOPE_READ] = {"read", false},		 [SCOPE_RUNS] = {"runs", false},
	[SCOPE_LEASES] = {"leases", false},	 [SCOPE_TRACES] = {"traces", true},
	[SCOPE_METRICS] = {"metrics", true}, [SCOPE_INGEST] = {INGEST_PREFIX "KIND", true},
};

/* Returns SCOPE_NONE if there is no such scope. */
static Scope
scope_named(const char *name)
{
	if (strncmp(name, INGEST_PREFIX, strlen(INGEST_PREFIX)) == 0)
		return SCOPE_INGEST;
	for (Scope scope = SCOPE_READ; scope < SCOPE_COUNT; scope++)
	{
		if (strcmp(name, scopes[scope].name) == 0)
			return scope;
	}
	return SCOPE_NONE;
}

static const char *
name_for(const Request *request, Scope scope)
{
	if (scope == SCOPE_NONE)
		elog(ERROR, "the route declares no scope");
	return scope == SCOPE_INGEST ? psprintf(INGEST_PREFIX "%s", kind_named(request->call.id)->name)
								 : scopes[scope].name;
}

/* For SCOPE_INGEST the path names the kind, and an unknown one is an error. */
bool
request_has_scope(const Request *request, Scope scope)
{
	const char *name = name_for(request, scope);
	const ListCell *cell;

	if (request->scopes == NIL)
		return !request->is_write_only || scopes[scope].only_sends;

	foreach(cell, request->scopes)
	{
		if (strcmp(lfirst(cell), name) == 0)
			return true;
	}
	return false;
}

void
request_require_scope(const Request *request, Scope scope)
{
	if (request_has_scope(request, scope))
		return;
	if (request->scopes == NIL)
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("this token can only send data"));
	ereport(ERROR, errcode(ERRCODE_HTTP_FORBIDDEN), errmsg("forbidden"),
			errdetail("this token lacks the scope %s", name_for(request, scope)));
}

/* Can its token do no more than a write-only one? */
bool
request_only_sends(const Request *request)
{
	const ListCell *cell;

	foreach(cell, request->scopes)
	{
		if (!scopes[scope_named(lfirst(cell))].only_sends)
			return false;
	}
	return request->scopes != NIL || request->is_write_only;
}

static const char *
all_scope_names(void)
{
	StringInfo names = makeStringInfo();

	for (Scope scope = SCOPE_READ; scope < SCOPE_COUNT; scope++)
		appendStringInfo(names, "%s%s", names->len > 0 ? ", " : "", scopes[scope].name);
	return names->data;
}

/* SQL: returns the name of a scope, or raises an error if it is none. */
PG_FUNCTION_INFO_V1(crabtel_checked_scope);
Datum
crabtel_checked_scope(PG_FUNCTION_ARGS)
{
	const char *name = PG_ARGISNULL(0) ? "" : text_to_cstring(PG_GETARG_TEXT_PP(0));
	Scope scope = scope_named(name);

	if (scope == SCOPE_NONE)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("unknown scope \"%s\"", name),
				errhint("The scopes are: %s.", all_scope_names()));
	if (scope == SCOPE_INGEST)
		kind_named(name + strlen(INGEST_PREFIX));
	PG_RETURN_TEXT_P(cstring_to_text(name));
}
