/*
 * addresses.c
 *	  The target for addresses to listen on, and for the networks that may be dialled.
 */
#include "postgres.h"

#include <netinet/in.h>

#include "catalog/pg_type.h"
#include "utils/array.h"
#include "utils/builtins.h"

#include "base/settings.h"
#include "targets.h"
#include "transport/tcp/networks.h"

#define IPV4_BYTES 4
#define IPV6_BYTES 16

static Datum
inet_of(const void *bytes, bool is_ipv6, int bits)
{
	inet *value = palloc0(sizeof(inet));

	ip_family(value) = is_ipv6 ? PGSQL_AF_INET6 : PGSQL_AF_INET;
	ip_bits(value) = Min(bits, ip_maxbits(value));
	memcpy(ip_addr(value), bytes, ip_addrsize(value));
	SET_INET_VARSIZE(value);
	return InetPGetDatum(value);
}

/* Two families, a prefix length, a range and an address.  The server's >>= is the judge. */
static void
check_networks(const uint8 *bytes)
{
	Datum range = inet_of(bytes + 2, bytes[0] & 1, bytes[1]);
	Networks *networks = networks_from_array(
		PointerGetDatum(construct_array(&range, 1, CIDROID, -1, false, TYPALIGN_INT)));
	const uint8 *dialled = bytes + 2 + IPV6_BYTES;
	struct sockaddr_in v4 = {.sin_family = AF_INET};
	struct sockaddr_in6 v6 = {.sin6_family = AF_INET6};
	bool is_ipv6 = bytes[0] & 2;
	Datum address = inet_of(dialled, is_ipv6, PG_UINT8_MAX);

	memcpy(&v4.sin_addr, dialled, IPV4_BYTES);
	memcpy(&v6.sin6_addr, dialled, IPV6_BYTES);
	if (is_ipv6 && IN6_IS_ADDR_V4MAPPED(&v6.sin6_addr))
		address = inet_of(dialled + IPV6_BYTES - IPV4_BYTES, false, PG_UINT8_MAX);
	REQUIRE(networks_hold(networks, is_ipv6 ? (void *) &v6 : (void *) &v4) ==
			DatumGetBool(DirectFunctionCall2(network_supeq, range, address)));
}

FUZZ_TARGET(addresses)
{
	char *host;
	char *port;

	if (split_address(pnstrdup(data, length), &host, &port))
		REQUIRE(strlen(host) + strlen(port) < length && strtol(port, NULL, 10) > 0);
	if (length >= 2 + 2 * IPV6_BYTES)
		check_networks((const uint8 *) data);
}
