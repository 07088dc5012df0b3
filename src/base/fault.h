/*
 * fault.h
 *	  A failure of the outside world, carried as a value.
 *
 * A box that is down is no error of ours: it is shown to the user and tried
 * again.  Setting a fault allocates nothing, so library callbacks may do it.
 */
#ifndef CRABTEL_FAULT_H
#define CRABTEL_FAULT_H

typedef enum FaultCode
{
	FAULT_NONE = 0,
	FAULT_BAD_OUTPUT,
	FAULT_CLOSED,
	FAULT_CONFIG,
	FAULT_DENIED,
	FAULT_FILE,
	FAULT_HOST_KEY,
	FAULT_HTTP_STATUS,
	FAULT_LOGIN,
	FAULT_NAME_LOOKUP,
	FAULT_NOT_ALLOWED,
	FAULT_PROTOCOL,
	FAULT_REFUSED,
	FAULT_RESOURCES,
	FAULT_STORE,
	FAULT_TIMEOUT,
	FAULT_TLS,
	FAULT_TOO_LARGE,
	FAULT_UNREACHABLE,
} FaultCode;

typedef struct Fault
{
	FaultCode code;
	char message[508];
} Fault;

/* Faults that were logged lately, so that one that repeats, even in turns, is logged once. */
typedef struct LoggedFaults
{
	uint32 hashes[16];
	int next;
} LoggedFaults;

extern bool fault_set(Fault *fault, FaultCode code, const char *format, ...)
	pg_attribute_printf(3, 4);
extern bool fault_equal(const Fault *a, const Fault *b);
extern bool fault_is_news(const Fault *fault, LoggedFaults *logged);
extern const char *fault_code_name(FaultCode code);
extern char *fault_message(const Fault *fault);
extern bool error_is_passing(int sqlerrcode);
extern char *valid_text(const char *bytes);

#endif
