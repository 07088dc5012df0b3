/*
 * request_message.c
 *	  What a responder is told of a request.
 */
#include "postgres.h"

#include <netdb.h>

#include "common/hashfn.h"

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
				[FIELD_CONTENT_ENCODING] = client_header(client, "Content-Encoding"),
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

/* The same for all requests with one credential. */
uint32
request_client_key(const Message *request)
{
	const char *credential = request->fields[FIELD_AUTHORIZATION];

	if (credential == NULL)
		credential = request->fields[FIELD_SESSION] ? request->fields[FIELD_SESSION] : "";
	return hash_bytes((const unsigned char *) credential, (int) strlen(credential));
}
