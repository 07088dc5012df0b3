/*
 * database.c
 *	  Queries to the server that the PG* variables name.
 *
 * One thread at a time may use this.  It connects when it has to.
 */
#include "database.h"

#include <libpq-fe.h>

#include "library.h"

#define FUNCTIONS(apply)                                                                           \
	apply(PQconnectdbParams) apply(PQstatus) apply(PQerrorMessage) apply(PQfinish)                 \
		apply(PQsetErrorContextVisibility) apply(PQexecParams) apply(PQresultStatus)               \
			apply(PQresultErrorField) apply(PQntuples) apply(PQgetvalue) apply(PQclear)

static struct
{
	FUNCTIONS(DECLARE_FUNCTION)
} lib;

static PGconn *connection;

/* So that no connection is open across fork(), or idle for as long as a command runs. */
void
database_disconnect(void)
{
	if (connection != NULL)
		lib.PQfinish(connection);
	connection = NULL;
}

static char *
latest_error(void)
{
	const char *message = lib.PQerrorMessage(connection);
	int length = (int) strlen(message);

	return format("%.*s", length - (length > 0 && message[length - 1] == '\n'), message);
}

/* Returns why it could not, or NULL. */
static char *
connect_if_needed(void)
{
	static const char *const files[] = {"libpq.so.5", NULL};
	static const char *const names[] = {FUNCTIONS(NAME_FUNCTION) NULL};
	static const char *const keys[] = {"client_encoding", "fallback_application_name", NULL};
	static const char *const values[] = {"UTF8", "crabtel", NULL};
	char *problem;

	if (connection != NULL)
		return NULL;
	if ((problem = library_load(files, names, &lib)) != NULL)
		return problem;

	connection = lib.PQconnectdbParams(keys, values, 0);
	if (lib.PQstatus(connection) != CONNECTION_OK)
	{
		problem = latest_error();
		database_disconnect();
		return problem;
	}
	lib.PQsetErrorContextVisibility(connection, PQSHOW_CONTEXT_NEVER);
	return NULL;
}

/* Classes 22, 23 and 54 are about the data. */
static Verdict
verdict_of(const char *state)
{
	if (state == NULL)
		return VERDICT_UNAVAILABLE;
	if (strcmp(state, "42501") == 0)
		return VERDICT_UNAUTHORIZED;
	if (strncmp(state, "22", 2) == 0 || strncmp(state, "23", 2) == 0 ||
		strncmp(state, "54", 2) == 0)
		return VERDICT_REFUSED;
	return VERDICT_UNAVAILABLE;
}

/* The answer is the first value of the result, or empty. */
Answer
database_query_with(const char *sql, const Parameter *parameters, int count)
{
	const char *values[MAX_PARAMETERS];
	int lengths[MAX_PARAMETERS];
	int formats[MAX_PARAMETERS];
	Answer answer = {VERDICT_UNAVAILABLE, connect_if_needed()};
	PGresult *result;

	if (answer.text != NULL)
		return answer;
	for (int i = 0; i < count; i++)
	{
		values[i] = parameters[i].data;
		lengths[i] = parameters[i].length;
		formats[i] = parameters[i].is_binary;
	}

	result = lib.PQexecParams(connection, sql, count, NULL, values, lengths, formats, 0);
	if (lib.PQresultStatus(result) == PGRES_TUPLES_OK)
		answer =
			(Answer){VERDICT_DONE,
					 format("%s", lib.PQntuples(result) > 0 ? lib.PQgetvalue(result, 0, 0) : "")};
	else
		answer =
			(Answer){verdict_of(lib.PQresultErrorField(result, PG_DIAG_SQLSTATE)), latest_error()};
	lib.PQclear(result);

	if (lib.PQstatus(connection) != CONNECTION_OK)
		database_disconnect();
	return answer;
}
