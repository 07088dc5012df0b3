/*
 * traces.c
 *	  The targets for OTLP.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/memutils.h"

#include "base/id_table.h"
#include "ingest/intake.h"
#include "targets.h"

#define MAX_VALUE_BYTES 255

static HTAB *
allowed_keys(void)
{
	static const char *const names[] = {"pool", "node", "sandbox.id"};
	static HTAB *keys;
	bool found;

	if (keys != NULL)
		return keys;
	keys = id_table_create("fuzz keys", sizeof(Id), TopMemoryContext);
	for (size_t i = 0; i < lengthof(names); i++)
		id_table_enter(keys, names[i], sizeof(Id), &found);
	return keys;
}

static void
check_attributes(Jsonb *attributes)
{
	JsonbIterator *iterator = JsonbIteratorInit(&attributes->root);
	JsonbIteratorToken token;
	JsonbValue part;

	check_jsonb(attributes);
	while ((token = JsonbIteratorNext(&iterator, &part, true)) != WJB_DONE)
	{
		if (token == WJB_KEY)
			REQUIRE(
				id_table_find(allowed_keys(), pnstrdup(part.val.string.val, part.val.string.len)));
		else if (token == WJB_VALUE && part.type == jbvString)
			REQUIRE(part.val.string.len <= MAX_VALUE_BYTES);
		else if (token == WJB_VALUE)
			REQUIRE(part.type == jbvNumeric || part.type == jbvBool);
	}
}

/* Sanitizes a span, and returns why it is refused, or NULL. */
const char *
check_span(LogEntry *entry)
{
	const char *problem;

	entry->rules = allowed_keys();
	problem = entry_sanitize(&spans, entry);
	if (problem != NULL)
		return problem;

	REQUIRE(strlen(TextDatumGetCString(entry->values[SPAN_TRACE_ID])) == 32);
	REQUIRE(strspn(TextDatumGetCString(entry->values[SPAN_ID]), "0") < 16);
	REQUIRE(strlen(TextDatumGetCString(entry->values[SPAN_NAME])) <= MAX_VALUE_BYTES);
	check_attributes(DatumGetJsonbP(entry->values[SPAN_ATTRIBUTES]));
	return NULL;
}

static void
take_spans(const char *data, size_t length)
{
	Intake intake = {.kind = &otlp_kind, .workspace = "default"};

	logs_are_dry = true;
	otlp_kind.take_document(&intake, (Span){data, length});
	REQUIRE(intake.unreadable == NULL || intake.rejected > 0);
}

/* The input's own bytes choose the reader, so these two differ in their seeds. */
FUZZ_TARGET(otlp_protobuf)
{
	take_spans(data, length);
}

FUZZ_TARGET(otlp_json)
{
	take_spans(data, length);
}

static bool
keeps_secret(const char *name)
{
	LogEntry entry;

	entry_clear(&entry);
	entry_set(&entry, SPAN_TRACE_ID, CStringGetTextDatum("4bf92f3577b34da6a3ce929d0e0e4736"));
	entry_set(&entry, SPAN_ID, CStringGetTextDatum("00000000000000a1"));
	entry_set(&entry, SPAN_NAME, CStringGetTextDatum(name));
	REQUIRE(check_span(&entry) == NULL);
	return strchr(TextDatumGetCString(entry.values[SPAN_NAME]), '~') != NULL;
}

/* The input is tried as a name, and then inside a password and a query, which a ~ marks. */
FUZZ_TARGET(span_text)
{
	char *text = as_text(data, length);

	keeps_secret(psprintf("x%s", text));
	text[strcspn(text, "~ \t\r\n")] = '\0';
	REQUIRE(!keeps_secret(psprintf("https://me:~%s~@host/", text)));
	REQUIRE(!keeps_secret(psprintf("https://%s?~%s~", text, text)));
	REQUIRE(!keeps_secret(psprintf("https://host/?~%s~", text)));
}
