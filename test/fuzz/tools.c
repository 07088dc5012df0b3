/*
 * tools.c
 *	  What targets share: taking an input apart, judging JSON, and running SQL.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_type.h"
#include "executor/spi.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "base/fault.h"
#include "targets.h"

char *
as_text(const char *data, size_t length)
{
	return valid_text(pnstrdup(data, length));
}

/* What comes before the separator, or all.  The input keeps what comes after. */
Span
take_until(Span *input, char separator)
{
	const char *end = memchr(input->data, separator, input->length);
	Span taken = {input->data, end ? (size_t) (end - input->data) : input->length};

	input->data += taken.length + (end != NULL);
	input->length -= taken.length + (end != NULL);
	return taken;
}

char *
take_line(Span *input)
{
	Span line = take_until(input, '\n');

	return pnstrdup(line.data, line.length);
}

/* Have the server's parser judge some JSON.  Returns NULL if it refuses. */
Jsonb *
server_jsonb(const char *json)
{
	MemoryContext memory = CurrentMemoryContext;
	Jsonb *volatile result = NULL;

	PG_TRY();
	{
		result = DatumGetJsonbP(DirectFunctionCall1(jsonb_in, CStringGetDatum(json)));
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		FlushErrorState();
	}
	PG_END_TRY();
	return result;
}

/* It must be jsonb that the server could have made. */
void
check_jsonb(Jsonb *json)
{
	Jsonb *again = server_jsonb(JsonbToCString(NULL, &json->root, 0));

	REQUIRE(again != NULL && compareJsonbContainers(&json->root, &again->root) == 0);
}

/* Run "work" with SPI connected, and roll it back.  Returns its error, or NULL. */
ErrorData *
try_and_undo(Callback work, void *arg)
{
	MemoryContext memory = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	PG_TRY();
	{
		SPI_connect();
		PushActiveSnapshot(GetTransactionSnapshot());
		work(arg);
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		error = CopyErrorData();
		FlushErrorState();
	}
	PG_END_TRY();
	RollbackAndReleaseCurrentSubTransaction();
	MemoryContextSwitchTo(memory);
	CurrentResourceOwner = owner;
	return error;
}

typedef struct Statement
{
	const char *sql;
	Span bytes;
} Statement;

static void
run_statement(void *arg)
{
	const Statement *statement = arg;
	Datum bytes = PointerGetDatum(
		cstring_to_text_with_len(statement->bytes.data, (int) statement->bytes.length));

	SPI_execute_with_args(statement->sql, 1, (Oid[]){BYTEAOID}, &bytes, NULL, false, 0);
}

/* The same for SQL, which has "bytes" as $1. */
ErrorData *
try_sql(const char *sql, Span bytes)
{
	return try_and_undo(run_statement, &(Statement){sql, bytes});
}

void
require_no_error(ErrorData *error)
{
	if (error != NULL)
		ReThrowError(error);
}
