/*
 * message.c
 *	  What the listener and its responders say to each other.
 *
 * A message is its code, each field with its terminator, and the body.  Both ends
 * are ours, so the reader trusts it.
 */
#include "postgres.h"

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
