/*
 * message.c
 *	  What the listener and its responders say to each other.
 *
 * A message is its code, each field with its terminator, and the body.  Both ends
 * are ours, so the reader trusts it.
 */
#include "postgres.h"

#include "common/hashfn.h"

#include "portal/protocol/message.h"

void
message_write_head(const Message *message, StringInfo head)
{
	appendBinaryStringInfo(head, (const char *) &message->code, sizeof(message->code));
	for (int i = 0; i < FIELD_COUNT; i++)
	{
		appendStringInfoString(head, message->fields[i] ? message->fields[i] : "");
		appendStringInfoChar(head, '\0');
	}
}

/* The result points into "data". */
Message
message_read(const char *data, size_t length)
{
	const char *next = data + sizeof(int32);
	Message message;

	memcpy(&message.code, data, sizeof(message.code));
	for (int i = 0; i < FIELD_COUNT; i++)
	{
		message.fields[i] = *next != '\0' ? next : NULL;
		next += strlen(next) + 1;
	}
	message.body = (Span){next, data + length - next};
	return message;
}

/* The token in a request's Authorization, or NULL. */
const char *
message_bearer_token(const Message *request)
{
	const char *header = request->fields[FIELD_AUTHORIZATION];

	if (header == NULL || pg_strncasecmp(header, "Bearer ", strlen("Bearer ")) != 0)
		return NULL;
	header += strlen("Bearer ");
	return header + strspn(header, " ");
}

/* The number by which the listener, which cannot look a token up, shares out its resources. */
uint32
token_client_key(const char *token)
{
	return hash_bytes((const unsigned char *) token, (int) strlen(token));
}
