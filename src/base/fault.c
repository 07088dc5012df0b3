/*
 * fault.c
 *	  A failure of the outside world, carried as a value.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "mb/pg_wchar.h"

#include "base/fault.h"

/* Users match on these names; docs/operations.md lists them. */
static const char *const code_names[] = {
	[FAULT_NONE] = NULL,
	[FAULT_BAD_OUTPUT] = "bad_output",
	[FAULT_CLOSED] = "closed",
	[FAULT_CONFIG] = "config",
	[FAULT_DENIED] = "denied",
	[FAULT_FILE] = "file",
	[FAULT_HOST_KEY] = "host_key",
	[FAULT_HTTP_STATUS] = "http_status",
	[FAULT_LOGIN] = "login",
	[FAULT_NAME_LOOKUP] = "name_lookup",
	[FAULT_NOT_ALLOWED] = "not_allowed",
	[FAULT_PROTOCOL] = "protocol",
	[FAULT_REFUSED] = "refused",
	[FAULT_RESOURCES] = "resources",
	[FAULT_STORE] = "store",
	[FAULT_TIMEOUT] = "timeout",
	[FAULT_TLS] = "tls",
	[FAULT_TOO_LARGE] = "too_large",
	[FAULT_UNREACHABLE] = "unreachable",
};

/*
 * Record a fault, unless one is set already: the first is the cause, later ones
 * its echoes.  Returns false, for the caller to pass on.
 */
bool
fault_set(Fault *fault, FaultCode code, const char *format, ...)
{
	va_list arguments;

	if (fault->code != FAULT_NONE)
		return false;

	fault->code = code;
	va_start(arguments, format);
	vsnprintf(fault->message, sizeof(fault->message), format, arguments);
	va_end(arguments);
	return false;
}

bool
fault_equal(const Fault *a, const Fault *b)
{
	return a->code == b->code && (a->code == FAULT_NONE || strcmp(a->message, b->message) == 0);
}

/* Returns true, and remembers the fault, if it should be logged. */
bool
fault_is_news(const Fault *fault, LoggedFaults *logged)
{
	uint32 hash = hash_bytes((const unsigned char *) fault->message, (int) strlen(fault->message));

	for (size_t i = 0; i < lengthof(logged->hashes); i++)
	{
		if (logged->hashes[i] == hash)
			return false;
	}
	logged->hashes[logged->next] = hash;
	logged->next = (logged->next + 1) % (int) lengthof(logged->hashes);
	return true;
}

const char *
fault_code_name(FaultCode code)
{
	return code_names[code];
}

/* A copy in which bytes that are not text, as a file's name may have, are question marks. */
char *
valid_text(const char *bytes)
{
	char *text = pstrdup(bytes);
	int length = (int) strlen(text);
	int valid = 0;

	while ((valid += pg_encoding_verifymbstr(GetDatabaseEncoding(), text + valid, length - valid)) <
		   length)
		text[valid] = '?';
	return text;
}

/* A long message may have been cut inside a character. */
char *
fault_message(const Fault *fault)
{
	return valid_text(fault->message);
}

/* Could the same work succeed later?  A lock, a cancel or a full disk says nothing about it. */
bool
error_is_passing(int sqlerrcode)
{
	int category = ERRCODE_TO_CATEGORY(sqlerrcode);

	return sqlerrcode == ERRCODE_LOCK_NOT_AVAILABLE || category == ERRCODE_OPERATOR_INTERVENTION ||
		   category == ERRCODE_TRANSACTION_ROLLBACK || category == ERRCODE_INSUFFICIENT_RESOURCES;
}
