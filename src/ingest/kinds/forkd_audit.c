/*
 * forkd_audit.c
 *	  Kind forkd_audit: the audit lines of forkd, into audit_log.
 *
 * With --audit-log=- they share stderr with ordinary logging, which is passed
 * over.  Text that does not look like logging is rejected, so that a wrong file
 * does not go unnoticed.
 */
#include "postgres.h"

#include <ctype.h>

#include "formats/records/table_header.h"
#include "ingest/intake.h"
#include "storage/logs/logs.h"

typedef enum ForkdField
{
	FORKD_SANDBOX_ID,
	FORKD_OP,
	FORKD_DETAIL,
	FORKD_BYTES,
	FORKD_UNIX,
	FORKD_OK,
	FORKD_WORKSPACE,
	FORKD_LOG_MESSAGE,
} ForkdField;

static void *
skip_value(JsonReader *json)
{
	json_skip(json);
	return NULL;
}

static const JsonField fields[] = {
	[FORKD_SANDBOX_ID] = {"sandbox_id", VALUE_TEXT, .max = sizeof(Id) - 1},
	[FORKD_OP] = {"op", VALUE_TEXT, .is_required = true, .max = sizeof(Id) - 1},
	[FORKD_DETAIL] = {"detail", .type = VALUE_TEXT},
	[FORKD_BYTES] = {"bytes", .type = VALUE_COUNT},
	[FORKD_UNIX] = {"unix", VALUE_TIME, .is_required = true},
	[FORKD_OK] = {"ok", .type = VALUE_BOOL},
	[FORKD_WORKSPACE] = {"workspace_id", VALUE_TEXT, .max = sizeof(Id) - 1},
	[FORKD_LOG_MESSAGE] = {"msg", VALUE_CUSTOM, "message", .read = skip_value},
	{0},
};

static const int column_of_field[] = {
	[FORKD_SANDBOX_ID] = AUDIT_SANDBOX_ID, [FORKD_OP] = AUDIT_ACTION, [FORKD_DETAIL] = AUDIT_DETAIL,
	[FORKD_BYTES] = AUDIT_BYTES,		   [FORKD_UNIX] = LOG_TS,	  [FORKD_OK] = AUDIT_OK,
	[FORKD_WORKSPACE] = LOG_WORKSPACE,
};

/* How log lines begin.  9 stands for a digit, and @ for a letter. */
static const char *const log_line_shapes[] = {
	"9999-99-99", "9999/99/99", "99:99:99", "@9999 99:", "@@@ 99 99:", "@@@  9 99:",
	"[",		  "time=",		"ts=",		"level=",	 "forkd",	   "DEBUG",
	"INFO",		  "WARN",		"ERROR",	"FATAL",	 "panic:",	   "goroutine ",
};

static bool
has_shape(const Record *record, const char *shape)
{
	size_t length = strlen(shape);

	if (record->length < length)
		return false;
	for (size_t i = 0; i < length; i++)
	{
		unsigned char c = record->data[i];

		if (!(shape[i] == '9'	? isdigit(c)
			  : shape[i] == '@' ? isalpha(c)
								: pg_ascii_tolower(c) == pg_ascii_tolower(shape[i])))
			return false;
	}
	return true;
}

static bool
looks_like_logging(const Record *record)
{
	for (size_t i = 0; i < lengthof(log_line_shapes); i++)
	{
		if (has_shape(record, log_line_shapes[i]))
			return true;
	}
	return record->from_container_log;
}

static const char *
take_object(Intake *intake, LogWriter *writer, const char *data, size_t length)
{
	Datum values[lengthof(fields)];
	bool nulls[lengthof(fields)];
	const char *problem = json_read_record((Span){data, length}, fields, values, nulls);
	LogEntry entry;

	if (problem != NULL)
		return nulls[FORKD_UNIX] && !nulls[FORKD_LOG_MESSAGE] ? RECORD_IGNORED : problem;

	entry_clear(&entry);
	for (size_t i = 0; i < lengthof(column_of_field); i++)
	{
		if (!nulls[i])
			entry_set(&entry, column_of_field[i], values[i]);
	}
	return intake_append_entry(intake, writer, &entry);
}

/* journalctl and kubectl logs --timestamps put a prefix before every line, ours too. */
static const char *
take_text(Intake *intake, LogWriter *writer, const Record *record)
{
	static const char opening[] = "{\"sandbox_id\":";
	const char *end = record->data + record->length;
	const char *brace = memchr(record->data, '{', record->length);

	if (!looks_like_logging(record) && record->line == 1)
		return psprintf("neither a JSON object, a log line nor a header; %s",
						table_expected_columns(fields));
	if (!looks_like_logging(record))
		return "neither a JSON object nor a log line";

	/* Inside quotes it would be something that was logged, perhaps a user's forgery. */
	if (brace == NULL || (size_t) (end - brace) < strlen(opening) ||
		memcmp(brace, opening, strlen(opening)) != 0 ||
		memchr(record->data, '"', brace - record->data))
		return RECORD_IGNORED;
	return take_object(intake, writer, brace, end - brace);
}

static const char *
take(Intake *intake, void *writer, const Record *record)
{
	if (record->type == RECORD_TEXT)
		return take_text(intake, writer, record);
	return take_object(intake, writer, record->data, record->length);
}

const Kind forkd_audit_kind = {
	.name = "forkd_audit",
	.max_record_bytes = (size_t) 1024 * 1024,
	.shares_a_log = true,
	.store = &audit_log,
	.takes_tables = true,
	.fields = fields,
	.begin = intake_open_log,
	.take = take,
	.finish = intake_close_log,
};
