/*
 * fake_resolver.c
 *	  A getaddrinfo() for LD_PRELOAD that never asks a name server.
 *
 * box.test is 127.0.0.1.  So is slow.test, but its lookup hangs until the file
 * named by RESOLVER_GATE exists.  No other name is known.
 */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif

#include <dlfcn.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

typedef int (*Lookup)(const char *, const char *, const struct addrinfo *, struct addrinfo **);

static int
is_name(const char *name, const char *wanted)
{
	return name != NULL && strcasecmp(name, wanted) == 0;
}

int
getaddrinfo(const char *name, const char *service, const struct addrinfo *req,
			struct addrinfo **pai)
{
	Lookup real = (Lookup) dlsym(RTLD_NEXT, "getaddrinfo");
	const char *gate = getenv("RESOLVER_GATE");
	struct addrinfo numeric = req ? *req : (struct addrinfo){0};

	while (is_name(name, "slow.test") && gate != NULL && access(gate, F_OK) != 0)
		usleep(50000);
	if (is_name(name, "slow.test") || is_name(name, "box.test"))
		name = "127.0.0.1";

	numeric.ai_flags |= AI_NUMERICHOST;
	return real(name, service, &numeric, pai);
}
