/*
 * request_message.c
 *	  What a responder is told of a request.
 */
#include "postgres.h"

#include <netdb.h>

#include "base/settings.h"
#include "portal/listener/request_message.h"
#include "transport/tcp/server_socket.h"

static char *
peer_address(const Client *client)
{
	char host[NI_MAXHOST];

	describe_address(MHD_get_connection_info(client->connection, MHD_CONNECTION_INFO_CLIENT_ADDRESS)
						 ->client_addr,
					 host, sizeof(host));
	return pstrdup(host);
}

/* Browsers send Sec-Fetch-Site only over TLS and to localhost, and Origin with every POST. */
static bool
is_cross_site(const Client *client)
{
	const char *site = client_header(client, "Sec-Fetch-Site");
	const char *origin = client_header(client, "Origin");
	const char *host = client_header(client, "Host");

	if (site != NULL)
		return strcmp(site, "same-origin") != 0 && strcmp(site, "none") != 0;
	if (origin == NULL)
		return false;
	origin = strstr(origin, "://");
	return origin == NULL || host == NULL || pg_strcasecmp(origin + strlen("://"), host) != 0;
}

/* A client that lies about this only makes its own cookie stricter. */
static bool
is_secure(const Client *client)
{
	const char *forwarded = client_header(client, "X-Forwarded-Proto");

	return settings.tls_certificate_path[0] != '\0' ||
		   (forwarded && strcmp(forwarded, "https") == 0);
}

#define MAX_ENCODINGS_BYTES 256

/* A callback of the library. */
static enum MHD_Result
add_encodings(void *list, enum MHD_ValueKind kind, const char *name, const char *value)
{
	if (pg_strcasecmp(name, "Content-Encoding") == 0 && value != NULL)
	{
		strlcat(list, value, MAX_ENCODINGS_BYTES);
		strlcat(list, ",", MAX_ENCODINGS_BYTES);
	}
	return MHD_YES;
}

/* A header that is a list may come in several lines. */
static char *
content_encodings(const Client *client)
{
	char *list = palloc0(MAX_ENCODINGS_BYTES);

	MHD_get_connection_values(client->connection, MHD_HEADER_KIND, add_encodings, list);
	return list;
}

Message
request_message_from(const Client *client, Purpose purpose)
{
	const Exchange *exchange = &client->exchange;

	return (Message){
		.code = purpose,
		.fields =
			{
				[FIELD_METHOD] = exchange->method,
				[FIELD_TARGET] = exchange->target,
				[FIELD_AUTHORIZATION] = client_header(client, "Authorization"),
				[FIELD_SESSION] = MHD_lookup_connection_value(client->connection, MHD_COOKIE_KIND,
															  SESSION_COOKIE),
				[FIELD_CONTENT_ENCODING] = content_encodings(client),
				[FIELD_IDEMPOTENCY_KEY] = client_header(client, "Idempotency-Key"),
				[FIELD_CONTENT_TYPE] = client_header(client, "Content-Type"),
				[FIELD_LAST_EVENT_ID] = client_header(client, "Last-Event-ID"),
				[FIELD_USER_AGENT] = client_header(client, "User-Agent"),
				[FIELD_ADDRESS] = peer_address(client),
				[FIELD_CROSS_SITE] = is_cross_site(client) ? "1" : NULL,
				[FIELD_SECURE] = is_secure(client) ? "1" : NULL,
				[FIELD_RECEIVED_AT] = psprintf(INT64_FORMAT, exchange->received_at),
			},
		.body = {exchange->body, exchange->body_length},
	};
}

/*
 * The same for all requests with one token or its sessions.  A session cannot write, and
 * a token in a URL can do nothing else.
 */
uint32
request_client_key(const Client *client, const Message *request)
{
	const char *token = message_bearer_token(request);
	const char *session = request->fields[FIELD_SESSION];

	if (token == NULL && strcmp(request->fields[FIELD_METHOD], "POST") == 0)
		token = MHD_lookup_connection_value(client->connection, MHD_GET_ARGUMENT_KIND, "token");
	if (token == NULL && session != NULL)
		return (uint32) strtoul(pnstrdup(session, CLIENT_KEY_DIGITS), NULL, 16);
	return token_client_key(token ? token : "");
}
