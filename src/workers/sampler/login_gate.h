/*
 * login_gate.h
 *	  Lets SSH logins through a few at a time.
 */
#ifndef CRABTEL_LOGIN_GATE_H
#define CRABTEL_LOGIN_GATE_H

#include "lib/ilist.h"

#include "base/event_loop.h"

/* Embed it in its owner, which sets the first three, and leaves before going away. */
typedef struct LoginTicket
{
	Callback admit;
	void *arg;
	uint32 peer; /* the same for logins at one host and port */
	bool is_queued;
	dlist_node node;
} LoginTicket;

extern void login_gate_join(LoginTicket *ticket, bool goes_first);
extern void login_gate_leave(LoginTicket *ticket);

#endif
