/*
 * spans.c
 *	  The columns and the sanitizer of spans.
 *
 * A sender may put anything into an attribute.  Only short scalars under a listed
 * key are kept, and of a URL only where it leads.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "mb/pg_wchar.h"
#include "utils/builtins.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "base/id_table.h"
#include "base/jsonb_build.h"
#include "formats/text/credentials.h"
#include "storage/logs/logs.h"

#define MAX_ATTRIBUTES 64
#define MAX_VALUE_BYTES 255
#define BLANKS " \t\r\n"

/* Masking shortens a text, so it sees more than will be kept; but not without bound. */
#define MAX_MASKED_BYTES 4096

static const JsonField columns[] = {
	LOG_FIRST_COLUMNS,
	[SPAN_TRACE_ID] = {"trace_id", VALUE_TEXT, .is_required = true},
	[SPAN_ID] = {"span_id", VALUE_TEXT, .is_required = true},
	[SPAN_PARENT_ID] = {"parent_span_id", .type = VALUE_TEXT},
	[SPAN_NAME] = {"name", VALUE_TEXT, .is_required = true},
	[SPAN_DURATION] = {"duration_ms", VALUE_REAL, .max = LOG_MAX_MILLISECONDS},
	[SPAN_SERVICE] = {"service", .type = VALUE_TEXT},
	[SPAN_KIND] = {"kind", .type = VALUE_TEXT},
	[SPAN_STATUS] = {"status", .type = VALUE_TEXT},
	[SPAN_SANDBOX_ID] = {"sandbox_id", .type = VALUE_TEXT},
	[SPAN_ATTRIBUTES] = {"attributes", .type = VALUE_OBJECT},
	{0},
};

static const void *
read_allowed_keys(void)
{
	HTAB *keys = id_table_create("crabtel span keys", sizeof(Id), CurrentMemoryContext);
	Relation table = table_open(public_table("span_attribute_keys"), NoLock);
	SysScanDesc scan = systable_beginscan(table, InvalidOid, false, GetActiveSnapshot(), 0, NULL);
	HeapTuple tuple;
	bool found;

	while (HeapTupleIsValid(tuple = systable_getnext(scan)))
	{
		Row row = row_from_tuple(tuple, RelationGetDescr(table));

		id_table_enter(keys, row_text(&row, "key"), sizeof(Id), &found);
	}
	systable_endscan(scan);
	table_close(table, NoLock);
	return keys;
}

/* Returns a complaint, or NULL.  A parent of zeros is no parent. */
static const char *
sanitize_id(LogEntry *entry, SpanColumn column, size_t digits)
{
	char *id = entry->nulls[column] ? NULL : TextDatumGetCString(entry->values[column]);

	if (id == NULL)
		return NULL;
	for (char *c = id; *c != '\0'; c++)
		*c = (char) pg_ascii_tolower(*c);
	if (strlen(id) != digits || strspn(id, "0123456789abcdef") != digits)
		return psprintf("\"%s\" is not %zu hexadecimal digits", columns[column].key, digits);

	entry_set(entry, column, CStringGetTextDatum(id));
	entry->nulls[column] = strspn(id, "0") == digits;
	if (entry->nulls[column] && columns[column].is_required)
		return psprintf("\"%s\" is all zeros", columns[column].key);
	return NULL;
}

/* Is [start, end) a host with no login, and no more than a port? */
static bool
is_bare_host(const char *start, const char *end)
{
	const char *port = *start == '[' ? memchr(start, ']', end - start) : start;

	port = port ? memchr(port, ':', end - port) : start;
	return memchr(start, '@', end - start) == NULL &&
		   (port == NULL || port + 1 + strspn(port + 1, "0123456789") == end);
}

/*
 * Take the user, the password, the query and the fragment out of each URL in a text.
 *
 * A password may hold a / ? or # that should have been escaped.  So if an @ follows one, or
 * may have been cut off, only a bare host before a path is believed.
 */
static void
strip_urls(char *text, bool is_cut_short)
{
	for (char *start = text; (start = strstr(start, "://")) != NULL;)
	{
		const char *end;
		const char *path;
		const char *host;
		size_t kept;

		start += strlen("://");
		end = start + strcspn(start, BLANKS);
		path = start + strcspn(start, "/?#" BLANKS);
		host = memrchr(start, '@', path - start);
		host = host ? host + 1 : start;
		kept = strcspn(host, "?#" BLANKS);

		if ((memchr(path, '@', end - path) != NULL || (is_cut_short && *end == '\0')) &&
			!(*path == '/' && is_bare_host(start, path)))
			kept = 0;
		memmove(start, host, kept);
		memmove(start + kept, end, strlen(end) + 1);
	}
}

/* A text that is "max_bytes" long, to within a character, may have been longer. */
static char *
clean_text(const char *data, int length, int max_bytes)
{
	bool is_cut_short = length > max_bytes - MAX_MULTIBYTE_CHAR_LEN;
	char *text = pnstrdup(data, is_cut_short ? pg_mbcliplen(data, length, max_bytes) : length);

	strip_urls(text, is_cut_short);
	text = mask_credentials(text, is_cut_short);
	if (strlen(text) > MAX_VALUE_BYTES)
		text[pg_mbcliplen(text, (int) strlen(text), MAX_VALUE_BYTES)] = '\0';
	return text;
}

static void
clean_column(LogEntry *entry, SpanColumn column, int max_bytes)
{
	const text *given = entry->nulls[column] ? NULL : DatumGetTextPP(entry->values[column]);

	if (given != NULL)
		entry_set(entry, column,
				  CStringGetTextDatum(
					  clean_text(VARDATA_ANY(given), (int) VARSIZE_ANY_EXHDR(given), max_bytes)));
}

/* 1e100000 is small until it is printed. */
static bool
is_short_number(Numeric number)
{
	return strlen(DatumGetCString(DirectFunctionCall1(numeric_out, NumericGetDatum(number)))) <=
		   MAX_VALUE_BYTES;
}

static bool
is_kept(const HTAB *keys, const JsonbValue *key, const JsonbValue *value)
{
	return (size_t) key->val.string.len < sizeof(Id) &&
		   id_table_find(unconstify(HTAB *, keys),
						 pnstrdup(key->val.string.val, key->val.string.len)) != NULL &&
		   (value->type == jbvString || value->type == jbvBool ||
			(value->type == jbvNumeric && is_short_number(value->val.numeric)));
}

/* Also finds the span's sandbox. */
static void
sanitize_attributes(LogEntry *entry, Jsonb *given)
{
	JsonbIterator *iterator = given ? JsonbIteratorInit(&given->root) : NULL;
	JsonbParseState *state = NULL;
	JsonbValue key;
	JsonbValue value;
	int count = 0;

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	JsonbIteratorNext(&iterator, &key, true);
	while (count < MAX_ATTRIBUTES && JsonbIteratorNext(&iterator, &key, true) == WJB_KEY)
	{
		JsonbIteratorNext(&iterator, &value, true);
		if (!is_kept(entry->rules, &key, &value))
			continue;
		if (value.type == jbvString)
			value = jsonb_string(
				clean_text(value.val.string.val, value.val.string.len, MAX_MASKED_BYTES));
		pushJsonbValue(&state, WJB_KEY, &key);
		pushJsonbValue(&state, WJB_VALUE, &value);
		count++;

		if (entry->nulls[SPAN_SANDBOX_ID] && value.type == jbvString && value.val.string.len > 0 &&
			(span_is((Span){key.val.string.val, key.val.string.len}, "sandbox.id") ||
			 span_is((Span){key.val.string.val, key.val.string.len}, "sandbox_id")))
			entry_set(entry, SPAN_SANDBOX_ID, CStringGetTextDatum(value.val.string.val));
	}
	entry_set(entry, SPAN_ATTRIBUTES,
			  JsonbPGetDatum(JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL))));
}

static const char *
sanitize(LogEntry *entry)
{
	Jsonb *attributes =
		entry->nulls[SPAN_ATTRIBUTES] ? NULL : DatumGetJsonbP(entry->values[SPAN_ATTRIBUTES]);
	const char *problem = sanitize_id(entry, SPAN_TRACE_ID, 32);

	problem = problem ? problem : sanitize_id(entry, SPAN_ID, 16);
	problem = problem ? problem : sanitize_id(entry, SPAN_PARENT_ID, 16);
	if (problem != NULL)
		return problem;
	if (attributes != NULL && !JB_ROOT_IS_OBJECT(attributes))
		return "\"attributes\" is not an object";

	clean_column(entry, SPAN_NAME, MAX_MASKED_BYTES);
	for (SpanColumn column = SPAN_SERVICE; column <= SPAN_STATUS; column++)
		clean_column(entry, column, MAX_VALUE_BYTES);
	sanitize_attributes(entry, attributes);
	return NULL;
}

static KeptQuery store_batch = {.sql = "SELECT crabtel_private.store_spans($1)"};

const Store spans = {
	.name = "spans",
	.columns = columns,
	.log = &(const Log){.long_text = SPAN_NAME,
						.sanitize = sanitize,
						.store_batch = &store_batch,
						.read_rules = read_allowed_keys,
						.only_skips_known = true},
	.default_retention = "14 days",
};
