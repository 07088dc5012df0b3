/*
 * client.h
 *	  Requests to ClickHouse's HTTP interface.
 */
#ifndef CRABTEL_WAREHOUSE_CLIENT_H
#define CRABTEL_WAREHOUSE_CLIENT_H

#include "base/span.h"
#include "transport/http/http_call.h"

typedef struct Warehouse
{
	const char *url;
	const char *credentials_path;
	const char *ca_path;
	List *servers; /* where tables are made; "url" is the last */
	bool is_enabled;
	Millis interval;
	Millis timeout;
} Warehouse;

/* As the owner, with SPI connected. */
extern bool warehouse_read(Warehouse *warehouse);
extern Span warehouse_ask(const char *query, bool shards_may_finish);

extern HttpRequest warehouse_request(const Warehouse *warehouse, const char *server,
									 const char *query, Span rows, bool shards_may_finish);
extern Fault warehouse_fault(Fault fault, Span answer);
extern void warehouse_refuse_answer(void) __attribute__((noreturn));

#endif
