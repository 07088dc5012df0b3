# shellcheck shell=bash
# Where "make run" and "make cluster" keep their servers: a folder each, for each checkout.

if ((EUID == 0)); then
	state=/var/lib/crabtel-dev
else
	state=${XDG_STATE_HOME:-$HOME/.local/state}/crabtel-dev
fi
state+=/$(sha256sum <<< "$PWD" | cut -c 1-8)

# shellcheck disable=SC2034 # for the caller
cluster_state=$state-cluster

# Hold the folder until this script ends.  Daemons must not inherit descriptor 9.
lock_state() {
	exec 9< "$state"
	flock 9
}

# A pid file can outlive a reboot, so a pid counts only if its command names our folder.
is_ours() {
	grep -qsF "$state/" "/proc/$1/cmdline"
}

is_gone() {
	! is_ours "$1"
}

# stop_daemons SIGNAL PID_FILE...
stop_daemons() {
	local file pid pids=()
	for file in "${@:2}"; do
		pid=$(head -n 1 "$file" 2> /dev/null) || continue
		is_ours "$pid" || continue
		kill -s "$1" "$pid"
		pids+=("$pid")
	done
	for pid in "${pids[@]}"; do
		wait_until 60 is_gone "$pid" || die "Process $pid, of $state, does not stop."
	done
}

stop_servers() {
	stop_daemons INT "$state"/{.,east,west}/data/postmaster.pid
	stop_daemons TERM "$state"/{sshd,shard1,shard2}/pid
}
