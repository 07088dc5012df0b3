/*
 * request.h
 *	  One request, as a responder works on it.
 */
#ifndef CRABTEL_REQUEST_H
#define CRABTEL_REQUEST_H

#include "nodes/pg_list.h"

#include "portal/protocol/message.h"
#include "portal/responder/routes.h"

/* Errors that only HTTP has.  Class PT carries the status, and its message is the error's name. */
#define HTTP_ERRCODE(a, b, c) MAKE_SQLSTATE('P', 'T', a, b, c)
#define ERRCODE_HTTP_UNAUTHORIZED HTTP_ERRCODE('4', '0', '1')
#define ERRCODE_HTTP_FORBIDDEN HTTP_ERRCODE('4', '0', '3')
#define ERRCODE_HTTP_WRONG_METHOD HTTP_ERRCODE('4', '0', '5')
#define ERRCODE_HTTP_TOO_LARGE HTTP_ERRCODE('4', '1', '3')
#define ERRCODE_HTTP_UNSUPPORTED HTTP_ERRCODE('4', '1', '5')

/* All of it is in "memory", which outlasts the transactions. */
typedef struct Request
{
	MemoryContext memory;
	const Message *message;
	Mailbox *mailbox; /* NULL if there is no listener */
	Message reply;
	RouteCall call;

	/* Once the credential has been accepted */
	Oid role;
	const char *actor;
	const char *credential; /* its hash, in hex */
	const char *workspace;	/* where the request is logged */
	const char *pattern;
	bool is_write_only;
	List *scopes; /* their names; NIL if the token has none */
} Request;

extern void request_set_body(Request *request, Format format, const char *text);
extern char *jsonb_member(Datum object, const char *key);

#endif
