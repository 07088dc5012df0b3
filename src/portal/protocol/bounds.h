/*
 * bounds.h
 *	  What the portal allows its clients.  docs/api.md states these.
 */
#ifndef CRABTEL_BOUNDS_H
#define CRABTEL_BOUNDS_H

#define MIB ((size_t) 1024 * 1024)

#define MAX_BODY_BYTES (32 * MIB)
#define MAX_INFLATED_BYTES (128 * MIB)
#define MAX_JSON_BODY_BYTES (8 * MIB)
#define MAX_TRACES_BYTES (16 * MIB)
#define MAX_ANSWER_BYTES (64 * MIB)

/* A larger body is read only once its token has been checked. */
#define MAX_UNCHECKED_BYTES ((size_t) 16 * 1024)

/* A credential's bodies past this size are stored one at a time. */
#define BULK_BYTES ((size_t) 256 * 1024)

#define MAX_IDEMPOTENCY_KEY_BYTES 255

/* Of the bodies of all clients together, and again of their answers. */
#define MAX_BUFFERED_BYTES (256 * MIB)

#define MAX_CONNECTIONS 2000
#define MAX_STREAMS 1000
#define MAX_GRPC_CONNECTIONS 500

/*
 * How long a client may idle and then send a head; and how long it may take for a
 * body or an answer.
 */
#define HEAD_TIMEOUT_MS 30000
#define TRANSFER_TIMEOUT_MS 60000

#define GRPC_IDLE_TIMEOUT_MS 60000

#define QUEUE_TIMEOUT_MS 3000
#define BULK_QUEUE_TIMEOUT_MS 60000
#define LOCK_TIMEOUT "2s"

#define NO_RESPONDER "no database worker was free in time, or it ended"
#define TOO_MUCH_IN_TRANSIT "too much in transit"

#endif
