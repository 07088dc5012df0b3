/*
 * lease_hosts.c
 *	  A worker's copy of the SSH settings of all active leases.
 *
 * A refresh frees and changes entries.  Right after one, the worker must close
 * every stream whose lease is gone or whose route has a new revision.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "base/characters.h"
#include "pg/query.h"
#include "workers/runtime/lease_hosts.h"
#include "workers/runtime/subscription.h"
#include "workers/runtime/worker.h"

static HTAB *hosts;
static uint64 latest_revision;
static Millis new_keys_due = PG_INT64_MAX;
static Subscription lease_changes = {.topic = TOPIC_LEASES};

static HTAB *
host_table(void)
{
	if (hosts == NULL)
		hosts = id_table_create("crabtel lease hosts", sizeof(LeaseHost), TopMemoryContext);
	return hosts;
}

LeaseHost *
lease_host_find(const char *id)
{
	return id ? id_table_find(host_table(), id) : NULL;
}

List *
lease_hosts_all(void)
{
	return id_table_entries(host_table());
}

/* Changes whenever the lease or one of its jump hosts does. */
uint64
lease_host_route_revision(const LeaseHost *host)
{
	uint64 revision = 0;

	for (int hop = 0; host != NULL && hop <= SSH_MAX_JUMPS; hop++)
	{
		revision = Max(revision, host->revision);
		host = lease_host_find(host->jump_id);
	}
	return revision;
}

static void
read_ports(SshHost *ssh, const Row *row)
{
	bool is_null;
	ArrayIterator ports = array_create_iterator(
		DatumGetArrayTypeP(row_value(row, "ports", INT4ARRAYOID, &is_null)), 0, NULL);
	Datum port;

	while (ssh->port_count < SSH_MAX_PORTS && array_iterate(ports, &port, &is_null))
		ssh->ports[ssh->port_count++] = DatumGetInt32(port);
	array_free_iterator(ports);
}

/* The next refresh records it. */
static void
on_new_host_key(void)
{
	new_keys_due = 0;
}

static void
read_settings(LeaseHost *host, const Row *row)
{
	MemoryContext memory = host->ssh.memory;
	bool is_anywhere;
	Datum networks = row_value(row, "ssh_allowed_networks", CIDRARRAYOID, &is_anywhere);
	MemoryContext caller;

	MemoryContextReset(memory);
	caller = MemoryContextSwitchTo(memory);
	host->ssh = (SshHost){
		.memory = memory,
		.name = host->id,
		.address = row_text(row, "host"),
		.user = row_text(row, "ssh_user"),
		.key_path = row_text(row, "ssh_key_path"),
		.passphrase_path = row_text(row, "ssh_passphrase_path"),
		.known_hosts_path = row_text(row, "ssh_known_hosts_path"),
		.host_key = row_text(row, "ssh_host_key"),
		.networks = is_anywhere ? NULL : networks_from_array(networks),
		.jump_name = row_text(row, "jump_lease"),
		.on_new_host_key = on_new_host_key,
	};
	host->jump_id = row_text(row, "jump_lease_id");
	host->digest = row_text(row, "digest");
	MemoryContextSwitchTo(caller);

	read_ports(&host->ssh, row);
	host->revision = ++latest_revision;
}

static void
merge_row(const Row *row)
{
	bool found;
	LeaseHost *host = id_table_enter(host_table(), row_text(row, "id"), sizeof(LeaseHost), &found);
	const char *recorded_key = row_text(row, "ssh_host_key");

	if (!found)
		host->ssh.memory =
			AllocSetContextCreate(TopMemoryContext, "crabtel lease", ALLOCSET_SMALL_SIZES);
	host->listed = true;
	host->is_sampled = row_bool(row, "is_sampled");

	/* A new key stays unrecorded while someone has the row or the audit log locked. */
	host->ssh.host_key_is_new &= recorded_key == NULL;
	if (host->ssh.host_key_is_new)
		new_keys_due = Min(new_keys_due, loop_now() + WORKER_RETRY_MS);

	if (!same_text(host->digest, row_text(row, "digest")) ||
		(!host->ssh.host_key_is_new && !same_text(host->ssh.host_key, recorded_key)))
		read_settings(host, row);
}

static void
drop_unlisted(void)
{
	List *all = lease_hosts_all();
	ListCell *cell;

	foreach(cell, all)
	{
		LeaseHost *host = lfirst(cell);

		if (!host->listed)
		{
			MemoryContextDelete(host->ssh.memory);
			hash_search(hosts, host->id, HASH_REMOVE, NULL);
		}
		else
			host->listed = false;
	}
}

static void
link_jump_hosts(void)
{
	List *all = lease_hosts_all();
	ListCell *cell;

	foreach(cell, all)
	{
		LeaseHost *host = lfirst(cell);
		LeaseHost *jump = lease_host_find(host->jump_id);

		if (host->ssh.jump != (jump ? &jump->ssh : NULL))
			host->revision = ++latest_revision;
		host->ssh.jump = jump ? &jump->ssh : NULL;
	}
}

static void
record_host_key(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.record_host_key($1, $2, $3)"};
	const LeaseHost *host = arg;

	query_run(&query, text_argument(host->id), text_argument(host->digest),
			  text_argument(host->ssh.host_key));
}

/* A transaction each, since a user's constraint may refuse one.  The reload shows what is left. */
static void
record_new_host_keys(void)
{
	List *all = lease_hosts_all();
	ListCell *cell;

	foreach(cell, all)
	{
		LeaseHost *host = lfirst(cell);

		if (host->ssh.host_key_is_new &&
			worker_transact("recording a host key", record_host_key, host) == OUTCOME_POSTPONED)
			break;
	}
	new_keys_due = PG_INT64_MAX;
	subscription_hasten(&lease_changes);
}

static void
load_hosts(void *touched)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.lease_hosts"};
	uint64 count = query_run_with(&query, NULL, 0);

	/* From here on, an error would leave streams with settings that are half freed. */
	ExitOnAnyError = true;
	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);

		merge_row(&row);
	}
	drop_unlisted();
	link_jump_hosts();
	ExitOnAnyError = false;
	*(bool *) touched = true;
}

/* Record new host keys and read the leases, if either is due.  Returns true if it did. */
bool
lease_hosts_refresh(void)
{
	bool touched = false;

	if (loop_now() >= new_keys_due)
		record_new_host_keys();
	subscription_follow(&lease_changes, "reading leases", load_hosts, &touched);
	worker_tick_by(new_keys_due);
	return touched;
}

void
lease_hosts_clear(void)
{
	drop_unlisted();
	subscription_retry(&lease_changes);
}
