/*
 * client.h
 *	  One HTTP connection, and the request that it is busy with.
 *
 * libmicrohttpd calls us back, and no error may unwind through it.  So callbacks
 * use only malloc(), and leave all else for the next tick.  A client that waits for
 * us is suspended, which also keeps the library from closing it.
 */
#ifndef CRABTEL_CLIENT_H
#define CRABTEL_CLIENT_H

#include <microhttpd.h>

#include "datatype/timestamp.h"
#include "lib/ilist.h"

#include "base/event_loop.h"
#include "portal/listener/budget.h"
#include "portal/protocol/message.h"

typedef enum Phase
{
	PHASE_HEAD, /* none has come yet */
	PHASE_CHECKING,
	PHASE_BODY,
	PHASE_ASKING,
	PHASE_SENDING,
} Phase;

typedef struct Exchange
{
	Phase phase;
	char *target;
	const char *method;
	TimestampTz received_at;
	char *body;
	size_t body_length;
	uint32 client_key; /* once it has been passed on */
	Reservation room;  /* for the body, and then for the answer */
	bool leaves_input_unread;

	int status; /* 0 until there is an answer */
	struct MHD_Response *response;
} Exchange;

typedef struct Client
{
	struct MHD_Connection *connection;
	int socket;
	Exchange exchange;

	/* While it is the client's turn */
	Timer deadline;
	bool is_slow;
	dlist_node slow_node;

	dlist_node asking_node; /* until the tick passes its request on */
} Client;

extern Client *client_open(struct MHD_Connection *connection);
extern void client_close(Client *client);
extern void client_allow(Client *client, Millis time);
extern void client_suspend(Client *client);
extern void client_resume(Client *client);
extern bool client_reserve(Client *client, Budget budget, size_t bytes);
extern void client_drop_body(Client *client);
extern void client_end_exchange(Client *client);
extern bool clients_are_too_many(void);
extern const char *client_header(const Client *client, const char *name);

#endif
