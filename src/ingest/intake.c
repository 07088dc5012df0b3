/*
 * intake.c
 *	  The one pipeline: text is framed, decoded, sanitized and stored.
 *
 * A bad record costs only itself.  Decoders reject what they can foresee; if a
 * record still raises an error, its batch is rolled back and halved until the
 * record stands alone.  No reason may quote a record, which can hold anything.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/memutils.h"

#include "base/characters.h"
#include "formats/records/container_log.h"
#include "formats/records/table.h"
#include "formats/records/table_header.h"
#include "ingest/intake.h"
#include "pg/access.h"
#include "pg/query.h"
#include "pg/subtransaction.h"

#define MAX_BATCH_RECORDS 20000

/* Some kinds keep a whole batch in memory, decoded. */
#define ENOUGH_BATCH_BYTES (2 * INTAKE_BATCH_BYTES)

#define MAX_KEPT_REJECTS 1000

const char RECORD_IGNORED[] = "ignored";

/* A record, and what became of it. */
typedef struct Verdict
{
	Record record;
	const char *problem;
} Verdict;

/* A record's own workspace counts if the role may write there. */
const char *
intake_assign_workspace(Intake *intake, const char **workspace)
{
	if (*workspace == NULL)
		*workspace = intake->workspace;
	if (strcmp(*workspace, intake->workspace) == 0 ||
		strcmp(*workspace, intake->allowed_workspace) == 0)
		return NULL;

	if (!OidIsValid(intake->role))
		return "\"workspace_id\" names a workspace other than the source's";
	if (!role_may_use_workspace(intake->role, *workspace))
		return "permission denied for the workspace that \"workspace_id\" names";
	strlcpy(intake->allowed_workspace, *workspace, sizeof(Id));
	return NULL;
}

void *
intake_open_log(Intake *intake)
{
	return log_open(intake->kind->store);
}

void
intake_close_log(Intake *intake, void *writer)
{
	intake->past_retention += log_close(writer);
}

const char *
intake_append_entry(Intake *intake, LogWriter *writer, LogEntry *entry)
{
	const char *workspace =
		entry->nulls[LOG_WORKSPACE] ? NULL : TextDatumGetCString(entry->values[LOG_WORKSPACE]);
	const char *problem = intake_assign_workspace(intake, &workspace);

	entry_set(entry, LOG_WORKSPACE, CStringGetTextDatum(workspace));
	return problem ? problem : log_append(writer, entry);
}

void
intake_reject(Intake *intake, int64 line, const char *reason)
{
	intake->rejected++;
	if (list_length(intake->rejects) < MAX_KEPT_REJECTS)
	{
		Reject *reject = palloc(sizeof(Reject));

		*reject = (Reject){.line = line, .reason = pstrdup(reason)};
		intake->rejects = lappend(intake->rejects, reject);
	}
}

static const char *
take_record(Intake *intake, void *batch, const Record *record)
{
	switch (record->type)
	{
		case RECORD_CUT_OFF:
			return "invalid JSON: the object is cut off";
		case RECORD_TOO_LONG:
			return psprintf("the line is too long: the limit is %zu MiB",
							intake->kind->max_record_bytes >> 20);
		case RECORD_NULS:
			return "NUL bytes, as a file has that was truncated under its writer";
		case RECORD_REFUSED:
			return record->data;
		case RECORD_TEXT:
			if (intake->kind->shares_a_log)
				break;
			if (!intake->kind->takes_tables)
				return "not a JSON object";
			return psprintf("not a JSON object, nor a row under a header; %s",
							table_expected_columns(kind_table_fields(intake->kind)));
		case RECORD_OBJECT:
			break;
	}
	return intake->kind->take(intake, batch, record);
}

/* Memory that is reused for each record stays in the processor's cache. */
static void
take_records(Intake *intake, void *batch, Verdict *verdicts, int count)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch = AllocSetContextCreate(caller, "crabtel record", ALLOCSET_DEFAULT_SIZES);

	for (int i = 0; i < count; i++)
	{
		const char *problem;

		MemoryContextSwitchTo(scratch);
		problem = take_record(intake, batch, &verdicts[i].record);
		MemoryContextSwitchTo(caller);

		verdicts[i].problem =
			problem == NULL || problem == RECORD_IGNORED ? problem : pstrdup(problem);
		if (!intake->kind->keeps_records)
			MemoryContextReset(scratch);
	}
}

/* Could one record have caused this, as opposed to a lock, a cancel or a full disk? */
static bool
is_about_data(int code)
{
	return ERRCODE_TO_CATEGORY(code) == ERRCODE_DATA_EXCEPTION ||
		   ERRCODE_TO_CATEGORY(code) == ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION ||
		   ERRCODE_TO_CATEGORY(code) == ERRCODE_PROGRAM_LIMIT_EXCEEDED;
}

typedef struct Attempt
{
	Intake *intake;
	Verdict *verdicts;
	int count;
} Attempt;

static void
run_attempt(void *arg)
{
	const Attempt *attempt = arg;
	Intake *intake = attempt->intake;
	void *batch = intake->kind->begin ? intake->kind->begin(intake) : NULL;

	take_records(intake, batch, attempt->verdicts, attempt->count);
	if (intake->kind->finish != NULL)
		intake->kind->finish(intake, batch);
}

/* Returns 0, or the code of an error that the data caused. */
static int
try_to_store(Intake *intake, Verdict *verdicts, int count)
{
	return subtransaction_try(run_attempt, &(Attempt){intake, verdicts, count}, is_about_data);
}

/* Is it an object with one of the kind's keys, as far as we know those? */
static bool
is_of_kind(const Kind *kind, const Record *record)
{
	JsonReader json;

	if (record->type != RECORD_OBJECT || !kind->takes_tables)
		return record->type == RECORD_OBJECT;

	json_begin(&json, record->data, record->length);
	return json_enter_object(&json) &&
		   json_next_field(&json, kind_table_fields(kind), NULL) != NULL;
}

static void
count_outcomes(Intake *intake, const Verdict *verdicts, int count)
{
	for (int i = 0; i < count; i++)
	{
		if (verdicts[i].problem == NULL)
			intake->accepted++;
		else if (verdicts[i].problem == RECORD_IGNORED)
			intake->ignored++;
		else
			intake_reject(intake, verdicts[i].record.line, verdicts[i].problem);
	}
}

/* Rejects go into "lasting"; all else is freed before this returns. */
static void
store_records(Intake *intake, Verdict *verdicts, int count, MemoryContext lasting)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel batch", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	int code = try_to_store(intake, verdicts, count);

	for (int i = 0; i < count && !intake->knows_format; i++)
		intake->knows_format = is_of_kind(intake->kind, &verdicts[i].record);

	MemoryContextSwitchTo(lasting);
	if (code == 0)
		count_outcomes(intake, verdicts, count);
	else if (count == 1)
		intake_reject(
			intake, verdicts[0].record.line,
			code == ERRCODE_UNTRANSLATABLE_CHARACTER
				? "a character is not in the database's encoding"
				: psprintf("the database refused it (SQLSTATE %s)", unpack_sql_state(code)));
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(memory);

	if (code != 0 && count > 1)
	{
		store_records(intake, verdicts, count / 2, lasting);
		store_records(intake, verdicts + count / 2, count - count / 2, lasting);
	}
}

static inline bool
next_record(const Kind *kind, Framer *framer, TableReader *table, ContainerLog *log, Record *record)
{
	TableStep step = table_next(table, framer, record);

	if (step != TABLE_NOT_HERE)
		return step == TABLE_HAS_RECORD;
	return kind->shares_a_log ? container_log_next(log, framer, record)
							  : framer_next(framer, record);
}

/* Returns how many records there are for the next batch. */
static int
frame_batch(const Kind *kind, Framer *framer, TableReader *table, ContainerLog *log,
			Verdict *verdicts)
{
	int64 enough = framer->position.offset + ENOUGH_BATCH_BYTES;
	int count = 0;

	MemoryContextReset(table->memory);
	while (count < MAX_BATCH_RECORDS && framer->position.offset < enough &&
		   next_record(kind, framer, table, log, &verdicts[count].record))
		count++;
	return count;
}

/*
 * Store the whole records in "data", which starts at "position", and move that
 * past them.  With "is_final" an unfinished record is rejected, and not left.
 */
void
intake_take(Intake *intake, const char *data, size_t length, bool is_final, Position *position)
{
	Framer framer = {data, data + length, is_final, intake->kind->max_record_bytes, *position};
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel records", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = CurrentMemoryContext;
	Verdict *verdicts = MemoryContextAlloc(memory, MAX_BATCH_RECORDS * sizeof(Verdict));
	TableReader table = {.fields = kind_table_fields(intake->kind),
						 .only_from_start = intake->kind->shares_a_log,
						 .memory =
							 AllocSetContextCreate(memory, "crabtel rows", ALLOCSET_DEFAULT_SIZES)};
	ContainerLog log = {0};
	int count;

	if (intake->kind->gather != NULL && intake->gathered == NULL)
		intake->gathered = intake->kind->gather(intake);

	MemoryContextSwitchTo(memory);
	while ((count = frame_batch(intake->kind, &framer, &table, &log, verdicts)) > 0)
	{
		store_records(intake, verdicts, count, caller);
		if (intake->gathered != NULL)
			intake->kind->write_gathered(intake, false);
	}

	*position = framer.position;
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(memory);
}

/* Files that were joined have a mark each.  No JSON string or label spans lines, so none is hit. */
static Span
without_inner_marks(Span text)
{
	static const char mark[] = "\n" BYTE_ORDER_MARK;
	const char *found = memmem(text.data, text.length, mark, strlen(mark));
	char *copy;
	size_t length = 0;

	if (found == NULL)
		return text;

	copy = palloc(text.length);
	for (; found != NULL; found = memmem(text.data, text.length, mark, strlen(mark)))
	{
		size_t kept = found + 1 - text.data;

		memcpy(copy + length, text.data, kept);
		length += kept;
		text = without_byte_order_mark((Span){found + 1, text.length - kept});
	}
	memcpy(copy + length, text.data, text.length);
	copy[length + text.length] = '\0';
	return (Span){copy, length + text.length};
}

/* For a kind that takes its input whole. */
void
intake_take_document(Intake *intake, Span document)
{
	document = without_byte_order_mark(document);
	intake->kind->take_document(
		intake, intake->kind->may_be_binary ? document : without_inner_marks(document));
}

/* Store the Records that such a kind has found. */
void
intake_take_records(Intake *intake, const List *records)
{
	Verdict *verdicts = palloc(list_length(records) * sizeof(Verdict));

	for (int i = 0; i < list_length(records); i++)
		verdicts[i].record = *(Record *) list_nth(records, i);
	if (records != NIL)
		store_records(intake, verdicts, list_length(records), CurrentMemoryContext);
}

/* How much text to gather for the next call.  A long record is scanned only as it doubles. */
int
intake_wanted_bytes(const Kind *kind, int unread)
{
	return Max(unread + INTAKE_BATCH_BYTES, Min(2 * unread, (int) kind->max_record_bytes + 2));
}

/* Write what is gathered, and record the rejects. */
void
intake_finish(Intake *intake)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.add_rejects($1, $2, $3, $4, $5)"};
	ArrayBuildState *lines;
	ArrayBuildState *reasons;
	ListCell *cell;

	if (intake->gathered != NULL)
		intake->kind->write_gathered(intake, true);
	if (intake->rejects == NIL)
		return;

	lines = initArrayResult(INT8OID, CurrentMemoryContext, false);
	reasons = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	foreach(cell, intake->rejects)
	{
		const Reject *reject = lfirst(cell);

		array_append_value(lines, Int64GetDatum(reject->line));
		array_append_value(reasons, CStringGetTextDatum(reject->reason));
	}
	query_run(&query, text_argument(intake->workspace), text_argument(intake->source),
			  text_argument(intake->file), array_argument(lines), array_argument(reasons));
}
