# shellcheck shell=bash
# What "make run" and "make cluster" share.  A node is a folder that has a cluster's
# data, socket and log; these functions work on the one that $node names.
# shellcheck disable=SC2154 # the caller sets node and state

psql=psql

# prepare_state PACKAGES: install those, lock the folder, stop its servers and build crabtel there.
prepare_state() {
	((${#node} <= 93)) ||
		die "$node is too long a path for a socket.  Set XDG_STATE_HOME to a shorter one."

	contrib/dev/install/install-packages "$1"
	source contrib/dev/lib/owner.sh
	psql=$("$PG_CONFIG" --bindir)/psql

	install -d -m 700 -o "$owner" "$state"
	lock_state
	umask 077

	echo "Building crabtel"
	copy_checkout "$state/checkout"
	stop_servers
	private testing/stage "$state/postgres"
}

# Run one of these scripts as the servers' owner, from its copy of the checkout.
private() {
	"${as_owner[@]}" PATH="$state/postgres/bin:$PATH" "$state/checkout/contrib/dev/$1" "${@:2}" 9<&-
}

sql() {
	"$psql" -X -q -v ON_ERROR_STOP=1 -h "$node" -p 5432 -U postgres -d postgres "$@"
}

# add_lease ID WORKSPACE USER HOST PORT KEY_PATH [HOST_KEY]
add_lease() {
	sql -v id="$1" -v workspace="$2" -v user="$3" -v host="$4" -v port="$5" -v key_path="$6" \
		-v host_key="${7-}" -f contrib/dev/servers/add-lease.sql
}

# lease_this_machine ID WORKSPACE USER
lease_this_machine() {
	add_lease "$@" 127.0.0.1 "$(< "$state/sshd/port")" "$state/keys/local" \
		"$(cut -d ' ' -f 1,2 "$state/sshd/host_key.pub")"
}

has_samples() {
	[[ $(sql -At -v id="$1" <<< "
		SELECT count(*) FROM crabtel.lease_samples JOIN crabtel.leases AS lease ON lease.id = lease_id
		WHERE lease_id = :'id' AND captured_at > greatest(lease.updated_at, pg_postmaster_start_time())") -ge 2 ]]
}

# wait_for_samples LEASE
wait_for_samples() {
	wait_until 20 has_samples "$1" && return
	echo "No samples arrive from $1.  The server's log is $node/postgres.log" >&2
	sql -v id="$1" >&2 <<< "
		SELECT id, last_error FROM crabtel.lease_status WHERE id = :'id';
		SELECT * FROM crabtel.doctor() WHERE NOT ok;"
	return 1
}

is_portal_up() {
	[[ $(sql -At -c "SELECT state = 'running' AND last_error IS NULL
		FROM crabtel.workers WHERE name = 'portal'") == t ]]
}

# The new token replaces the last run's.  It passes through no program's arguments.
show_portal() {
	local token
	if ! wait_until 20 is_portal_up || ! token=$(sql -At <<< "
		SELECT count(crabtel.revoke_token(id)) FROM crabtel.tokens WHERE label = 'make run' \\gset
		SELECT crabtel.create_token('crabtel_admin', label => 'make run', scopes => '{read}')"); then
		echo "The portal is not available.  The server's log is $node/postgres.log" >&2
		return 1
	fi
	printf 'Open the portal:\n  http://127.0.0.1:%s/login?token=%s\n' "$(< "$node/portal_port")" "$token"
}

show_query() {
	printf '\n=# %s;\n' "$1"
	PGCLIENTENCODING=UTF8 sql -P pager=off -c "$1"
}

show_psql() {
	local client=psql
	command -v psql > /dev/null || client=$psql
	[[ $EUID != 0 || -z ${SUDO_USER-} ]] || client="sudo $client"
	printf '  %s -h %q -p 5432 -U postgres\n' "$client" "$node"
}
