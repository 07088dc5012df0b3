/*
 * calls.c
 *	  ingest() and ingest_file().
 *
 * Both stream, so memory stays flat however long the input is, unless the kind takes
 * it whole.  They check the caller's workspace, and then work as the extension's owner.
 */
#include "postgres.h"

#include <unistd.h>

#include "access/htup_details.h"
#include "funcapi.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "utils/builtins.h"

#include "base/allowed_file.h"
#include "base/buffer.h"
#include "formats/text/unpack.h"
#include "ingest/intake.h"
#include "pg/access.h"
#include "pg/inserter.h"
#include "storage/common/retention.h"

/* The source of what names none.  sql/platforms/listings.sql knows it too. */
#define BY_HAND "ingest"

typedef struct Call
{
	Intake intake;
	Unpacker *unpacker;
	StringInfoData unread;
	int wanted_bytes;
	Position position;
	Caller caller;
} Call;

static char *
required_text(FunctionCallInfo fcinfo, int position, const char *name)
{
	if (PG_ARGISNULL(position))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("%s must not be NULL", name));
	return text_to_cstring(PG_GETARG_TEXT_PP(position));
}

static char *
source_name(const text *given)
{
	if (VARSIZE_ANY_EXHDR(given) == 0 || VARSIZE_ANY_EXHDR(given) >= sizeof(Id))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("a source's name must have 1 to %zu bytes", sizeof(Id) - 1));
	return text_to_cstring(given);
}

static void
begin_call(Call *call, FunctionCallInfo fcinfo, const char *source)
{
	*call = (Call){
		.intake = {.kind = kind_named(required_text(fcinfo, 0, "kind")),
				   .source = PG_ARGISNULL(3) ? source : source_name(PG_GETARG_TEXT_PP(3)),
				   .began_at = next_stored_at(),
				   .workspace =
					   PG_ARGISNULL(2) ? "default" : text_to_cstring(PG_GETARG_TEXT_PP(2))},
		.unpacker = unpacker_create(),
		.wanted_bytes = INTAKE_BATCH_BYTES,
	};
	initStringInfo(&call->unread);
	if (call->intake.kind->may_be_binary)
		unpacker_expect_binary(call->unpacker);
	if (call->intake.kind->take_document != NULL)
	{
		call->wanted_bytes = (int) call->intake.kind->max_record_bytes + 1;
		call->intake.source = PG_ARGISNULL(3) ? BY_HAND : call->intake.source;
	}

	PreventCommandIfReadOnly("ingest");
	call->intake.role = GetUserId();
	check_workspace(call->intake.role, call->intake.workspace);
	call->caller = begin_as_owner();
}

static void
take_unread(Call *call, bool is_final)
{
	int64 start = call->position.offset;

	if (call->intake.kind->take_document != NULL)
	{
		if ((size_t) call->unread.len > call->intake.kind->max_record_bytes)
			ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
					errmsg("input of kind %s may have %zu MiB at a time", call->intake.kind->name,
						   call->intake.kind->max_record_bytes >> 20));
		if (is_final)
			intake_take_document(&call->intake, (Span){call->unread.data, call->unread.len});
		return;
	}

	intake_take(&call->intake, call->unread.data, call->unread.len, is_final, &call->position);
	buffer_drop(&call->unread, (int) (call->position.offset - start));
	call->wanted_bytes = intake_wanted_bytes(call->intake.kind, call->unread.len);
}

static void
feed(Call *call, const char *data, size_t length)
{
	unpacker_feed(call->unpacker, data, length);
	while (unpacker_read(call->unpacker, &call->unread, call->wanted_bytes))
		take_unread(call, false);
}

static void
tell_of_losses(const Intake *intake)
{
	if (intake->rejected > 0)
	{
		const Reject *first = linitial(intake->rejects);

		ereport(NOTICE,
				errmsg("%lld of %lld records rejected", (long long) intake->rejected,
					   (long long) (intake->accepted + intake->rejected)),
				errdetail("The first is at line %lld: %s.", (long long) first->line, first->reason),
				errhint("See crabtel.rejects."));
	}
	else if (intake->accepted == 0 && intake->ignored > 0)
		ereport(NOTICE,
				errmsg("found only ordinary log lines, and no %s record", intake->kind->name));
}

/* Was the input something else altogether, as opposed to records of the kind that are all wrong? */
static bool
understood_nothing(const Intake *intake)
{
	if (intake->accepted > 0 || intake->rejected == 0)
		return false;

	/* OTLP prescribes a partial success even if every span is rejected. */
	if (intake->kind == &otlp_kind)
		return intake->unreadable != NULL;
	return !intake->knows_format && intake->ignored == 0;
}

static Datum
end_call(Call *call, FunctionCallInfo fcinfo)
{
	const char *problem = unpacker_problem(call->unpacker, true);
	TupleDesc result_type;
	Row result;
	char first_reject[512];
	bool is_unreadable;

	take_unread(call, problem == NULL);
	if (problem != NULL)
		intake_reject(&call->intake, call->position.lines + 1, problem);
	intake_finish(&call->intake);
	tell_of_losses(&call->intake);
	tell_of_past_retention(call->intake.past_retention);
	if (call->intake.rejected > 0)
	{
		const Reject *first = linitial(call->intake.rejects);

		snprintf(first_reject, sizeof(first_reject), "line %lld: %s", (long long) first->line,
				 first->reason);
	}
	is_unreadable = call->intake.unreadable != NULL;
	if (is_unreadable)
		strlcpy(first_reject, call->intake.unreadable, sizeof(first_reject));
	end_as_owner(call->caller);

	get_call_result_type(fcinfo, NULL, &result_type);
	result = row_of_nulls(BlessTupleDesc(result_type));
	row_put(&result, "accepted", INT8OID, Int64GetDatum(call->intake.accepted));
	row_put(&result, "rejected", INT8OID, Int64GetDatum(call->intake.rejected));

	/* An HTTP client gets no notices, so its variant returns what they say. */
	if (result_type->natts > 2)
	{
		if (understood_nothing(&call->intake))
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("the body is refused: %s", first_reject));
		row_put(&result, "ignored", INT8OID,
				Int64GetDatum(call->intake.accepted == 0 ? call->intake.ignored : 0));
		row_put(&result, "past_retention", INT8OID, Int64GetDatum(call->intake.past_retention));
		row_put_text(&result, "first_reject", call->intake.rejected > 0 ? first_reject : NULL);
		row_put(&result, "is_unreadable", BOOLOID, BoolGetDatum(is_unreadable));
	}
	return HeapTupleGetDatum(row_to_tuple(&result));
}

static Datum
ingest_body(FunctionCallInfo fcinfo, bool is_text)
{
	Call call;

	begin_call(&call, fcinfo, BY_HAND);
	if (!PG_ARGISNULL(1))
	{
		const bytea *body = PG_GETARG_BYTEA_PP(1);
		const char *data = VARDATA_ANY(body);
		size_t length = VARSIZE_ANY_EXHDR(body);
		const char *utf8 = is_text && GetDatabaseEncoding() != PG_SQL_ASCII
							   ? pg_server_to_any(data, (int) length, PG_UTF8)
							   : data;

		feed(&call, utf8, utf8 == data ? length : strlen(utf8));
	}
	return end_call(&call, fcinfo);
}

PG_FUNCTION_INFO_V1(crabtel_ingest_text);
Datum
crabtel_ingest_text(PG_FUNCTION_ARGS)
{
	return ingest_body(fcinfo, true);
}

PG_FUNCTION_INFO_V1(crabtel_ingest_bytea);
Datum
crabtel_ingest_bytea(PG_FUNCTION_ARGS)
{
	return ingest_body(fcinfo, false);
}

static void
feed_file(Call *call, int fd, const char *path)
{
	char *chunk = palloc(INTAKE_BATCH_BYTES);
	ssize_t length;

	while (unpacker_problem(call->unpacker, false) == NULL &&
		   (length = read(fd, chunk, INTAKE_BATCH_BYTES)) != 0)
	{
		if (length < 0)
			ereport(ERROR, errcode_for_file_access(),
					errmsg("could not read file \"%s\": %m", path));
		feed(call, chunk, length);
	}
}

PG_FUNCTION_INFO_V1(crabtel_ingest_file);
Datum
crabtel_ingest_file(PG_FUNCTION_ARGS)
{
	const char *path = required_text(fcinfo, 1, "path");
	Fault fault = {0};
	Call call;
	int fd;

	begin_call(&call, fcinfo, path);
	call.intake.file = path;

	if (!allowed_path_check(path, LOG_DIRS, "file", &fault))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("%s", fault_message(&fault)));
	fd = allowed_file_open(path, LOG_DIRS, "file", &fault);
	if (fd < 0)
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_FILE), errmsg("%s", fault_message(&fault)));

	PG_TRY();
	{
		feed_file(&call, fd, path);
	}
	PG_FINALLY();
	{
		close(fd);
	}
	PG_END_TRY();
	return end_call(&call, fcinfo);
}
