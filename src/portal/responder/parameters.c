/*
 * parameters.c
 *	  Checks a query against the parameters that its route takes.
 *
 * A list of parameters is words with spaces between them.  A word is a name, which may
 * be followed by its only values, or by # for a whole number: "q after=# show=current|ended".
 * Other values are checked by the SQL that reads them.  No message quotes a value, which may
 * be a secret.
 */
#include "postgres.h"

#include "formats/text/url.h"
#include "portal/responder/parameters.h"

/* Every route takes these, unless it has its own word for one. */
#define COMMON_PARAMETERS "workspace workspace_id scope=node"

/* They mean nothing to a route: cache busters, what sites add to links, and a credential. */
#define MEANINGLESS_PARAMETERS                                                                     \
	"t ts v r cb rnd rand random nonce timestamp bust nocache no_cache cachebust cachebuster "     \
	"cache_bust cache_buster fbclid gclid token"

#define PLAIN_NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.[]"
#define MAX_QUOTED_NAME 32
#define MAX_DIGITS 18

static List *
split(const char *text, const char *separator)
{
	List *parts = NIL;
	char *rest;

	for (char *part = strtok_r(pstrdup(text ? text : ""), separator, &rest); part != NULL;
		 part = strtok_r(NULL, separator, &rest))
		parts = lappend(parts, part);
	return parts;
}

/* What follows the name in its word: "" or "=a|b".  NULL if the list lacks it. */
static const char *
find_word(const char *list, const char *name)
{
	const ListCell *cell;

	foreach(cell, split(list, " "))
	{
		const char *word = lfirst(cell);

		if (span_is((Span){word, strcspn(word, "=")}, name))
			return word + strlen(name);
	}
	return NULL;
}

/* The words without their values, for a message. */
static const char *
listed(const List *words)
{
	StringInfo names = makeStringInfo();
	const ListCell *cell;

	foreach(cell, words)
		appendStringInfo(names, "%s%.*s", names->len > 0 ? ", " : "",
						 (int) strcspn(lfirst(cell), "="), (const char *) lfirst(cell));
	return names->data;
}

bool
route_takes(const Route *route, const char *name)
{
	return find_word(route->parameters, name) != NULL;
}

static bool
is_meaningless(const char *name)
{
	return name[0] == '_' || strncmp(name, "utm_", strlen("utm_")) == 0 ||
		   find_word(MEANINGLESS_PARAMETERS, name) != NULL;
}

static void
check_choice(const char *name, const char *value, const char *choices)
{
	const List *known = split(choices, "|");
	const ListCell *cell;

	foreach(cell, known)
	{
		if (strcmp(lfirst(cell), value) == 0)
			return;
	}
	ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("%s must be one of: %s", name, listed(known)));
}

static void
check_whole_number(const char *name, const char *value)
{
	if (strspn(value, "0123456789") != strlen(value) || strlen(value) > MAX_DIGITS)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("%s is not a whole number", name));
}

static void
check_value(const RouteCall *call, const char *name, const char *value, const char *choices)
{
	bool is_workspace = strcmp(name, "workspace_id") == 0 && route_parameter(call, "workspace");

	if (is_workspace)
		name = "workspace";
	if (strcmp(value, route_parameter(call, name)) != 0)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("%s is given twice, and can have only one value", name));
	if (strcmp(choices, "=#") == 0)
		check_whole_number(name, value);
	else if (choices[0] == '=')
		check_choice(name, value, choices + 1);
}

static const char *
describe_unknown(const Route *route, const char *name)
{
	size_t length = strlen(name);
	bool is_plain =
		length > 0 && length <= MAX_QUOTED_NAME && strspn(name, PLAIN_NAME_CHARACTERS) == length;

	return psprintf("%s is not a parameter of %s, which takes: %s",
					is_plain ? name : "a name in the query", route->pattern,
					listed(lappend(split(route->parameters, " "), "workspace")));
}

/*
 * Raise an error for a wrong value.  Returns the first name that the route does not know,
 * and then sets call->warning; or NULL.  A word without "=" is a cache buster.
 */
const char *
parameters_check(RouteCall *call)
{
	const char *unknown = NULL;
	const ListCell *cell;

	foreach(cell, split(call->query_text, "&"))
	{
		const char *pair = lfirst(cell);
		const char *equals = strchr(pair, '=');
		const char *name;
		const char *choices;

		if (equals == NULL)
			continue;
		name = url_decode((Span){pair, equals - pair}, true);
		choices = find_word(call->route->parameters, name);
		if (choices == NULL)
			choices = find_word(COMMON_PARAMETERS, name);

		if (choices != NULL && equals[1] != '\0')
			check_value(call, name, url_decode((Span){equals + 1, strlen(equals + 1)}, true),
						choices);
		else if (choices == NULL && unknown == NULL && !is_meaningless(name))
			unknown = name;
	}

	if (unknown != NULL)
		call->warning = describe_unknown(call->route, unknown);
	return unknown;
}

/* A page shows the warning.  Elsewhere it is an error, unless it cannot have changed the answer. */
void
parameters_require_known(const RouteCall *call)
{
	if (call->warning != NULL && call->route->format != FORMAT_HTML && !call->route->only_warns)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("%s", call->warning));
}
