/*
 * audit_entries.c
 *	  Reads a record of kind audit_log, which may be an entry of PandaStack's /v1/audit.
 *
 * Such an entry has no action.  It describes a request by "method", "path" and "status",
 * for which the log has no columns.  They are kept in "metadata", where GET /v1/audit
 * finds them again.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/numeric.h"

#include "base/jsonb_build.h"
#include "formats/json/json_fields.h"
#include "ingest/kinds/audit_entries.h"
#include "storage/logs/logs.h"

#define METHOD_KEY "\"method\""
#define SANDBOXES_PATH "/sandboxes/"

typedef enum CallField
{
	CALL_METHOD,
	CALL_PATH,
	CALL_STATUS,
	CALL_ACTION,
} CallField;

static const JsonField call_fields[] = {
	[CALL_METHOD] = {"method", VALUE_TEXT, .is_required = true, .max = 32},
	[CALL_PATH] = {"path", VALUE_TEXT, .is_required = true, .max = 2048},
	[CALL_STATUS] = {"status", .type = VALUE_INTEGER},
	[CALL_ACTION] = {"action", .type = VALUE_TEXT},
	{0},
};

/* The other keys of PandaStack's entry, and the column of each. */
static const JsonField entry_fields[] = {
	{"ts", VALUE_TIME, .is_required = true},
	{"workspace", VALUE_TEXT, "workspace_id", .max = LOG_MAX_ID_BYTES},
	{"request_id", .type = VALUE_TEXT},
	{"actor", .type = VALUE_TEXT},
	{"meta", .type = VALUE_JSON},
	{0},
};
static const int column_of_field[] = {LOG_TS, LOG_WORKSPACE, AUDIT_REQUEST_ID, AUDIT_ACTOR_ID,
									  AUDIT_METADATA};

/* The request that a record describes. */
typedef struct Call
{
	char *method;
	char *path;
	int status; /* 0 if it is not known */
	bool has_action;
} Call;

/* Most records describe none, and are spared a second reading. */
static bool
read_call(Span record, Call *call)
{
	Datum values[lengthof(call_fields)];
	bool nulls[lengthof(call_fields)];

	if (memmem(record.data, record.length, METHOD_KEY, strlen(METHOD_KEY)) == NULL ||
		json_read_record(record, call_fields, values, nulls) != NULL)
		return false;

	*call = (Call){.method = TextDatumGetCString(values[CALL_METHOD]),
				   .path = TextDatumGetCString(values[CALL_PATH]),
				   .status = nulls[CALL_STATUS] ? 0 : DatumGetInt32(values[CALL_STATUS]),
				   .has_action = !nulls[CALL_ACTION]};
	return true;
}

/* Fill the columns by which people search the log. */
static void
describe_call(const Call *call, LogEntry *entry)
{
	char *action = psprintf("http.%s", call->method);
	const char *path = call->path;

	for (char *c = action; *c != '\0'; c++)
		*c = (char) pg_ascii_tolower(*c);
	entry_set(entry, AUDIT_ACTION, CStringGetTextDatum(action));
	entry_set(entry, AUDIT_DETAIL, CStringGetTextDatum(psprintf("%s %s", call->method, path)));
	if (call->status != 0)
		entry_set(entry, AUDIT_OK, BoolGetDatum(call->status < 400));

	if (strncmp(path, "/v1/", strlen("/v1/")) == 0)
		path += strlen("/v1");
	if (strncmp(path, SANDBOXES_PATH, strlen(SANDBOXES_PATH)) == 0)
	{
		const char *id = path + strlen(SANDBOXES_PATH);

		entry_set(entry, AUDIT_SANDBOX_ID, CStringGetTextDatum(pnstrdup(id, strcspn(id, "/?"))));
	}
}

static const char *
read_pandastack_entry(Span record, const Call *call, LogEntry *entry)
{
	Datum values[lengthof(entry_fields)];
	bool nulls[lengthof(entry_fields)];
	const char *problem = json_read_record(record, entry_fields, values, nulls);

	if (problem != NULL)
		return problem;

	entry_clear(entry);
	for (size_t i = 0; i < lengthof(column_of_field); i++)
	{
		if (!nulls[i])
			entry_set(entry, column_of_field[i], values[i]);
	}
	describe_call(call, entry);
	return NULL;
}

/* The keys that the metadata has already win.  Metadata that is no object is left as it is. */
static void
keep_call(const Call *call, LogEntry *entry)
{
	JsonbParseState *state = NULL;
	Datum kept;

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	jsonb_push_pair(&state, "method", jsonb_string(call->method));
	jsonb_push_pair(&state, "path", jsonb_string(call->path));
	if (call->status != 0)
		jsonb_push_pair(&state, "status", jsonb_number(int64_to_numeric(call->status)));
	kept = JsonbPGetDatum(JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL)));

	if (entry->nulls[AUDIT_METADATA])
		entry_set(entry, AUDIT_METADATA, kept);
	else if (JB_ROOT_IS_OBJECT(DatumGetJsonbP(entry->values[AUDIT_METADATA])))
		entry_set(entry, AUDIT_METADATA,
				  DirectFunctionCall2(jsonb_concat, kept, entry->values[AUDIT_METADATA]));
}

const char *
audit_entry_read(Span record, LogEntry *entry)
{
	Call call;
	bool has_call = read_call(record, &call);
	const char *problem =
		has_call && !call.has_action
			? read_pandastack_entry(record, &call, entry)
			: json_read_record(record, audit_log.columns, entry->values, entry->nulls);

	if (problem == NULL && has_call)
		keep_call(&call, entry);
	return problem;
}
