/*
 * answers.c
 *	  The targets for what ClickHouse and a Mitos guest answer.  No request is made.
 */
#include "postgres.h"

#include "base/id_table.h"
#include "targets.h"
#include "warehouse/client.h"
#include "warehouse/row_batch.h"

#define ONE_DAY "since => '2026-05-07 00:00Z', until => '2026-05-08 00:00Z', fleet => true"

/* The first stands for any other answer. */
static Span rows;
static Span stretches;
static Span binary;

STAND_IN(http_fetch);

static bool
asks_for(const HttpRequest *request, const char *words)
{
	return memmem(request->body, request->body_length, words, strlen(words)) != NULL;
}

char *
__wrap_http_fetch(const HttpRequest *request, size_t *length, Fault *fault)
{
	Span answer = rows;
	char *copy;

	if (asks_for(request, "DISTINCT intDiv"))
		answer = stretches;
	else if (asks_for(request, "RowBinary"))
		answer = binary;

	*fault = (Fault){0};
	*length = answer.length;
	copy = palloc0(answer.length + 1);
	return answer.length > 0 ? memcpy(copy, answer.data, answer.length) : copy;
}

static void
check_keys(bool has_text_identity)
{
	RowBatch row_batch = {
		.has_text_identity = has_text_identity,
		.keys = number_table_create("fuzz keys", sizeof(uint64), CurrentMemoryContext)};

	row_batch_leave_out(&row_batch, binary);
}

/*
 * A byte that chooses the report, and three answers with a NUL between them: the
 * stretches that have samples, any other text, and RowBinary.  They may be refused.
 */
FUZZ_TARGET(warehouse)
{
	static const char *const reports[] = {
		"SELECT * FROM crabtel.usage_report(group_by => 'sandbox', " ONE_DAY ")",
		"SELECT * FROM crabtel.overview(" ONE_DAY ")",
		"SELECT * FROM crabtel.sandbox_series(sandbox_id => 's', step => '1 hour', " ONE_DAY ")",
	};
	ErrorData *error;

	if (length == 0)
		return;
	binary = (Span){data + 1, length - 1};
	stretches = take_until(&binary, '\0');
	rows = take_until(&binary, '\0');

	error = try_sql(reports[(uint8) data[0] % lengthof(reports)], (Span){"", 0});
	if (error != NULL && ERRCODE_TO_CATEGORY(error->sqlerrcode) != ERRCODE_DATA_EXCEPTION &&
		error->sqlerrcode != ERRCODE_CONNECTION_FAILURE)
		ReThrowError(error);

	check_keys(true);
	check_keys(false);
	warehouse_fault((Fault){.code = FAULT_HTTP_STATUS}, rows);
}

FUZZ_TARGET(guest)
{
	ErrorData *error;

	rows = (Span){data, length};
	error = try_sql(
		"SELECT * FROM crabtel.processes('s', endpoint => '127.0.0.1:1', token_path => '/token')",
		rows);
	if (error != NULL && error->sqlerrcode != ERRCODE_PROTOCOL_VIOLATION)
		ReThrowError(error);
}
