/*
 * query.h
 *	  Calls the extension's SQL functions, with kept plans.
 */
#ifndef CRABTEL_QUERY_H
#define CRABTEL_QUERY_H

#include "executor/spi.h"
#include "utils/array.h"

#include "pg/row.h"

/* Make it static, and set only the first two. */
typedef struct KeptQuery
{
	const char *sql;
	bool is_read_only; /* then it uses the active snapshot */
	SPIPlanPtr plan;
} KeptQuery;

typedef struct Argument
{
	Oid type;
	Datum value;
	bool is_null;
} Argument;

/* Run a query with Arguments, and return the number of rows.  SPI must be connected. */
#define query_run(query, ...)                                                                      \
	query_run_with(query, (Argument[]){__VA_ARGS__},                                               \
				   sizeof((Argument[]){__VA_ARGS__}) / sizeof(Argument))

extern uint64 query_run_with(KeptQuery *query, const Argument *arguments, int count);
extern Row query_row(uint64 index);
extern SPITupleTable *query_keep_rows(void);

extern Argument text_argument(const char *text);
extern Argument array_argument(ArrayBuildState *elements);
extern void array_append_value(ArrayBuildState *elements, Datum value);
extern Oid public_table(const char *name);
extern bool claim_public_table(const char *name);

static inline Argument
int64_argument(int64 value)
{
	return (Argument){.type = INT8OID, .value = Int64GetDatum(value)};
}

static inline Argument
time_argument(TimestampTz value)
{
	return (Argument){.type = TIMESTAMPTZOID, .value = Int64GetDatum(value)};
}

static inline Argument
bytea_argument(const bytea *value)
{
	return (Argument){.type = BYTEAOID, .value = PointerGetDatum(value)};
}

static inline Argument
bool_argument(bool value)
{
	return (Argument){.type = BOOLOID, .value = BoolGetDatum(value)};
}

#endif
