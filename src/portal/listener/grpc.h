/*
 * grpc.h
 *	  Takes OTLP traces over plaintext gRPC.
 */
#ifndef CRABTEL_GRPC_H
#define CRABTEL_GRPC_H

#include "base/fault.h"

extern bool grpc_start(const char *address, Fault *fault);

#endif
