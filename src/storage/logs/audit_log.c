/*
 * audit_log.c
 *	  The audit log's columns, and its sanitizer.
 */
#include "postgres.h"

#include <ctype.h>

#include "mb/pg_wchar.h"
#include "utils/builtins.h"

#include "formats/text/credentials.h"
#include "storage/logs/logs.h"

/* As forkd cuts a command. */
#define MAX_COMMAND_CHARACTERS 256
#define CUT_NOTE " ...(truncated)"

/* Masking shortens a command, so it sees more than will be kept; but not without bound. */
#define MAX_MASKED_BYTES 8192

static const JsonField columns[] = {
	LOG_FIRST_COLUMNS,
	[AUDIT_ACTION] = {"action", VALUE_TEXT, .is_required = true},
	[AUDIT_SANDBOX_ID] = {"sandbox_id", .type = VALUE_TEXT},
	[AUDIT_DETAIL] = {"detail", .type = VALUE_TEXT},
	[AUDIT_EXIT_CODE] = {"exit_code", .type = VALUE_INTEGER},
	[AUDIT_BYTES] = {"bytes", .type = VALUE_COUNT},
	[AUDIT_OK] = {"ok", .type = VALUE_BOOL},
	[AUDIT_ACTOR_ID] = {"actor_id", .type = VALUE_TEXT},
	[AUDIT_IP] = {"ip", .type = VALUE_TEXT},
	[AUDIT_REQUEST_ID] = {"request_id", .type = VALUE_TEXT},
	[AUDIT_ACTOR_TYPE] = {"actor_type", .type = VALUE_TEXT},
	[AUDIT_TARGET_TYPE] = {"target_type", .type = VALUE_TEXT},
	[AUDIT_TARGET_ID] = {"target_id", .type = VALUE_TEXT},
	[AUDIT_USER_AGENT] = {"user_agent", .type = VALUE_TEXT},
	[AUDIT_METADATA] = {"metadata", .type = VALUE_JSON},
	{0},
};

/* Read "exit=N", and return where the command starts: after a following " cmd=", if any. */
static char *
read_exit_code(char *detail, LogEntry *entry)
{
	char *digits = detail + strlen("exit=");
	char *end;
	long code;

	if (strncmp(detail, "exit=", strlen("exit=")) != 0 ||
		!isdigit((unsigned char) digits[digits[0] == '-']))
		return detail;

	code = strtol(digits, &end, 10);
	if (code != (int32) code || end - digits > 11 || (*end != ' ' && *end != '\0'))
		return detail;

	if (entry->nulls[AUDIT_EXIT_CODE])
		entry_set(entry, AUDIT_EXIT_CODE, Int32GetDatum((int32) code));
	return strncmp(end, " cmd=", strlen(" cmd=")) == 0 ? end + strlen(" cmd=") : detail;
}

static bool
cut_at(char *text, int length)
{
	bool is_cut = text[length] != '\0';

	text[length] = '\0';
	return is_cut;
}

static bool
cut_command(char *command)
{
	return cut_at(command,
				  pg_mbcharcliplen(command, (int) strlen(command), MAX_COMMAND_CHARACTERS));
}

/* What a cut leaves of a word may look like a secret, and its mask may need a cut. */
static char *
mask_cut_command(char *command)
{
	const char *before;

	do
	{
		before = command;
		command = mask_credentials(command, true);
		cut_command(command);
	} while (strcmp(command, before) != 0);
	return command;
}

/* The note comes off first and goes back last, so it is never doubled or cut. */
static void
sanitize_detail(LogEntry *entry)
{
	char *detail = TextDatumGetCString(entry->values[AUDIT_DETAIL]);
	char *command = read_exit_code(detail, entry);
	int length = (int) strlen(command);
	int note_at = length - (int) strlen(CUT_NOTE);
	bool is_cut = note_at >= 0 && strcmp(command + note_at, CUT_NOTE) == 0;
	char *masked;

	if (is_cut)
		length = note_at;
	if (length > MAX_MASKED_BYTES)
		length = pg_mbcliplen(command, length, MAX_MASKED_BYTES);
	is_cut = cut_at(command, length);

	masked = mask_credentials(command, is_cut);
	if (masked == command && !is_cut && length <= MAX_COMMAND_CHARACTERS)
		return;

	if (cut_command(masked))
	{
		masked = mask_cut_command(masked);
		is_cut = true;
	}
	entry_set(entry, AUDIT_DETAIL,
			  CStringGetTextDatum(psprintf("%.*s%s%s", (int) (command - detail), detail, masked,
										   is_cut ? CUT_NOTE : "")));
}

static const char *
sanitize(LogEntry *entry)
{
	if (!entry->nulls[AUDIT_DETAIL])
		sanitize_detail(entry);
	return NULL;
}

const Store audit_log = {
	.name = "audit_log",
	.columns = columns,
	.log = &(const Log){.long_text = AUDIT_DETAIL, .sanitize = sanitize},
	.default_retention = "365 days",
	.is_kind = true,
	.is_shipped = true,
};
