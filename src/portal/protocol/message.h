/*
 * message.h
 *	  What the listener and its responders say to each other.
 */
#ifndef CRABTEL_MESSAGE_H
#define CRABTEL_MESSAGE_H

#include "lib/stringinfo.h"
#include "port/atomics.h"

#include "base/span.h"

/* The code of a request.  That of a reply is an HTTP status. */
typedef enum Purpose
{
	PURPOSE_ANSWER,
	PURPOSE_CHECK,	/* would this request be allowed?  Replies 100 if so */
	PURPOSE_FOLLOW, /* a stream's request again, with its FIELD_WATCH as the body */
	PURPOSE_SWEEP,	/* the body is a JSON array of watches; replies '1' for each that has news */
} Purpose;

typedef enum Field
{
	/* Of a request */
	FIELD_METHOD,
	FIELD_TARGET, /* the path and query, as they were sent */
	FIELD_AUTHORIZATION,
	FIELD_SESSION,
	FIELD_CONTENT_ENCODING,
	FIELD_IDEMPOTENCY_KEY,
	FIELD_LAST_EVENT_ID,
	FIELD_USER_AGENT,
	FIELD_ADDRESS,
	FIELD_CROSS_SITE, /* set if a browser says that another site made the request */
	FIELD_SECURE,	  /* set if the client uses TLS */
	FIELD_RECEIVED_AT,

	/* Of both */
	FIELD_CONTENT_TYPE,

	/* Of a reply */
	FIELD_WATCH,   /* set if it begins or continues a stream */
	FIELD_WATCHER, /* the role, with FIELD_WATCH */
	FIELD_ROUTE,   /* its pattern */
	FIELD_ERROR,   /* why it is refused, in words */
	FIELD_DISPOSITION,
	FIELD_LOCATION,
	FIELD_SET_COOKIE,
	FIELD_ALLOW,
	FIELD_ACCEPT_ENCODING,
	FIELD_WARNING,
	FIELD_REPLAYED,
	FIELD_REQUEST_ID,
	FIELD_COUNT,
} Field;

/* An empty field is NULL. */
typedef struct Message
{
	int32 code;
	const char *fields[FIELD_COUNT];
	Span body;
} Message;

#define POOL_QUEUE_BYTES ((size_t) 256 * 1024)

/* What a responder shares with the listener. */
typedef struct Mailbox
{
	char requests[POOL_QUEUE_BYTES]; /* each of these is a shm_mq */
	char replies[POOL_QUEUE_BYTES];

	/* Set before a write commits.  If the responder then ends, its outcome is unknown. */
	pg_atomic_uint32 is_committing;
} Mailbox;

/* A session begins with its token's client key, in so many hex digits. */
#define SESSION_COOKIE "crabtel_session"
#define CLIENT_KEY_DIGITS 8

extern void message_write_head(const Message *message, StringInfo head);
extern Message message_read(const char *data, size_t length);
extern const char *message_bearer_token(const Message *request);
extern uint32 token_client_key(const char *token);

#endif
