/*
 * relay.h
 *	  Lets libcurl speak through an SSH tunnel.
 */
#ifndef CRABTEL_RELAY_H
#define CRABTEL_RELAY_H

#include "transport/ssh/ssh_host.h"
#include "transport/tcp/curl_loop.h"

typedef struct Relay Relay;

extern Relay *relay_open(SshHost *via, const char *host, int port, Fault *fault);
extern void relay_carry(Relay *relay, Transfer *transfer);
extern void relay_explain(Relay *relay, Fault *fault);
extern void relay_close(Relay *relay);

#endif
