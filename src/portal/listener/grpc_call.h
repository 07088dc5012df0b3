/*
 * grpc_call.h
 *	  One gRPC call, and the connection that it came on.
 *
 * nghttp2 calls us back, and no error may unwind through it.  So callbacks use only
 * malloc(), and grpc_calls_advance() does the rest once the library has returned.
 */
#ifndef CRABTEL_GRPC_CALL_H
#define CRABTEL_GRPC_CALL_H

#include <nghttp2/nghttp2.h>

#include "lib/ilist.h"

#define GRPC_MAX_CALLS 16

typedef struct GrpcPeer
{
	nghttp2_session *session;
	char address[64];
	dlist_head calls;

	/* Called when a call has something to send; "is_known" if its token was good. */
	void (*wake)(struct GrpcPeer *peer, bool is_known);
} GrpcPeer;

extern bool grpc_session_open(GrpcPeer *peer);
extern void grpc_calls_advance(GrpcPeer *peer);
extern void grpc_session_close(GrpcPeer *peer);

#endif
