/*
 * networks.c
 *	  The address ranges that a connection may go to.
 *
 * It is the address being dialled that is checked, never a name, so that DNS
 * cannot answer one thing to the check and another to the connection.
 */
#include "postgres.h"

#include <netinet/in.h>

#include "utils/array.h"

#include "transport/tcp/networks.h"

#define MAPPED_PREFIX_BYTES 12

Networks *
networks_from_array(Datum cidr_array)
{
	ArrayType *array = DatumGetArrayTypeP(cidr_array);
	int length = ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array));
	Networks *networks = palloc0(offsetof(Networks, ranges) + length * sizeof(inet_struct));
	ArrayIterator items = array_create_iterator(array, 0, NULL);
	Datum item;
	bool is_null;

	while (array_iterate(items, &item, &is_null))
	{
		const inet *range = is_null ? NULL : DatumGetInetPP(item);

		if (range != NULL)
			memcpy(&networks->ranges[networks->count++], VARDATA_ANY(range),
				   offsetof(inet_struct, ipaddr) + ip_addrsize(range));
	}
	array_free_iterator(items);
	return networks;
}

/* Raises no error, so a library's callback may use it. */
bool
networks_hold(const Networks *networks, const struct sockaddr *address)
{
	const struct in6_addr *v6 = &((const struct sockaddr_in6 *) address)->sin6_addr;
	const unsigned char *bytes = v6->s6_addr;
	int family = PGSQL_AF_INET;

	if (address->sa_family == AF_INET)
		bytes = (const unsigned char *) &((const struct sockaddr_in *) address)->sin_addr;
	else if (address->sa_family != AF_INET6)
		return false;
	else if (IN6_IS_ADDR_V4MAPPED(v6))
		bytes += MAPPED_PREFIX_BYTES;
	else
		family = PGSQL_AF_INET6;

	for (int i = 0; i < networks->count; i++)
	{
		const inet_struct *range = &networks->ranges[i];

		if (range->family == family && bitncmp(range->ipaddr, bytes, range->bits) == 0)
			return true;
	}
	return false;
}
