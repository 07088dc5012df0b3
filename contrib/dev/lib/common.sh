# shellcheck shell=bash
# Sourced first by every script of contrib/dev.  Leaves it at the top of the checkout.

set -euo pipefail

cd -P "$(dirname "${BASH_SOURCE[0]}")/../../.."
PATH=$PATH:/usr/sbin:/sbin

# Make it absolute now: later the folder changes, and a staged copy is first on PATH.
export PG_CONFIG=${PG_CONFIG:-pg_config}
if found=$(command -v "$PG_CONFIG"); then
	PG_CONFIG=$(realpath --no-symlinks "$found")
fi

# Nothing the caller exported may steer us to another server, or into their make.
unset MAKEFLAGS MAKELEVEL MFLAGS
for name in "${!PG@}"; do
	[[ $name == PG_* ]] || unset "$name"
done

die() {
	printf '%s\n' "$@" >&2
	exit 1
}

# Run a command, and show its output only if it fails.
quietly() {
	local output
	output=$("$@" 2>&1) || {
		printf '%s\n' "$output" >&2
		return 1
	}
}

# wait_until SECONDS COMMAND...: fail if the command has not succeeded by then.
wait_until() {
	local deadline=$((SECONDS + $1))
	until "${@:2}"; do
		((SECONDS < deadline)) || return 1
		sleep 0.1
	done
}

can_listen_on() {
	perl -MIO::Socket::INET -e \
		'exit !IO::Socket::INET->new(LocalAddr => "127.0.0.1:$ARGV[0]", Listen => 1, ReuseAddr => 1)' "$1"
}

# choose_port FILE: write a free port there.  The last one is tried first, so that bookmarks keep working.
choose_port() {
	local port
	for port in $(cat "$1" 2> /dev/null) $(shuf -i 20000-32000 -n 10); do
		can_listen_on "$port" || continue
		echo "$port" > "$1"
		return
	done
	die "Found no free port for $1."
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	elif command -v sudo > /dev/null; then
		sudo "$@"
	else
		die "This takes root, and there is no sudo.  As root, in $PWD, run: $*"
	fi
}
