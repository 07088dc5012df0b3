# shellcheck shell=bash
# Where "make run" keeps its servers: one folder for each checkout.

if ((EUID == 0)); then
	state=/var/lib/crabtel-dev
else
	state=${XDG_STATE_HOME:-$HOME/.local/state}/crabtel-dev
fi
state+=/$(sha256sum <<< "$PWD" | cut -c 1-8)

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

# stop_daemon PID_FILE SIGNAL
stop_daemon() {
	local pid
	pid=$(head -n 1 "$1" 2> /dev/null) && is_ours "$pid" || return 0
	kill -s "$2" "$pid"
	wait_until 60 is_gone "$pid" || die "Process $pid, of $1, does not stop."
}

stop_servers() {
	stop_daemon "$state/data/postmaster.pid" INT
	stop_daemon "$state/sshd/pid" TERM
}
