/*
 * database.h
 *	  Queries to the server that the PG* variables name.
 */
#ifndef CRABTEL_DATABASE_H
#define CRABTEL_DATABASE_H

#include "answer.h"

#define MAX_PARAMETERS 4

/* A text, or so many bytes.  NULL data is NULL. */
typedef struct Parameter
{
	const char *data;
	int length;
	bool is_binary;
} Parameter;

#define database_query(sql, ...)                                                                   \
	database_query_with(sql, (Parameter[]){__VA_ARGS__},                                           \
						sizeof((Parameter[]){__VA_ARGS__}) / sizeof(Parameter))

extern Answer database_query_with(const char *sql, const Parameter *parameters, int count);
extern void database_disconnect(void);

#endif
