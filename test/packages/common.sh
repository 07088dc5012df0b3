# shellcheck shell=bash
# For scripts that follow the manual on a clean system, under contrib/dev/testing/in-debian.
# The first command that fails ends the test.

source "$(dirname "${BASH_SOURCE[0]}")/../../contrib/dev/lib/common.sh"

[[ $PWD == /checkout && $EUID == 0 ]] || die "This changes the system.  Use: make test-packages"
unset PG_CONFIG

# shellcheck disable=SC2034 # for the caller
packages=$PWD/build/packages

# check WHAT PATTERN COMMAND...: the command succeeds, and what it prints matches.
check() {
	local output
	output=$("${@:3}" 2>&1) || die "not ok - $1" "$output"
	[[ $output =~ $2 ]] || die "not ok - $1" "$output"
	echo "ok - $1"
}

# as ACCOUNT COMMANDS: in a login shell.
as() {
	runuser --login "$1" --command "set -e; $2"
}

sql() {
	runuser -u postgres -- env -C / psql -XAtq -v ON_ERROR_STOP=1 "$@"
}

# manual HEADING LANGUAGE: the code blocks of that language under a heading of docs/setup.md.
manual() {
	awk -v heading="## $1" -v opening="\`\`\`$2" '
		/^## / { in_section = $0 == heading }
		/^```/ { in_block = in_section && $0 == opening; next }
		in_block' docs/setup.md | grep . || die "docs/setup.md has no $2 under \"$1\"."
}

# follow ACCOUNT FOLDER HEADING
follow() {
	local commands
	commands=$(manual "$3" sh)
	quietly as "$1" "cd $2; $commands"
	echo "ok - $1 follows \"$3\""
}

# What the manual takes for granted: a server, and an ordinary user "ann" who has sudo.
# Without recommended packages, whatever the manual forgets to name is missed.
prepare_system() {
	printf 'APT::Get::Assume-Yes true;\nAPT::Install-Recommends false;\n' > /etc/apt/apt.conf.d/test
	debconf-set-selections <<< 'debconf debconf/frontend select Noninteractive'
	useradd --create-home --shell /bin/bash ann
	echo 'ann ALL = (ALL) NOPASSWD: ALL' > /etc/sudoers.d/ann
	quietly apt-get update
	(($# == 0)) || quietly apt-get install "$@"
}

# turn_on ACCOUNT
turn_on() {
	local includes=(/etc/postgresql/*/main/conf.d)
	manual 'Turn it on' ini > "${includes[0]}/crabtel.conf"
	follow "$1" . 'Turn it on'
	manual 'Turn it on' sql | quietly sql
}

has_samples() {
	[[ $(sql -c 'SELECT count(memory_used_bytes) > 0 FROM crabtel.lease_samples') == t ]]
}

# The box is this system, with an sshd on loopback.
sample_a_box() {
	quietly apt-get install openssh-server
	useradd --create-home --password '*' ci
	install -D -m 644 /etc/crabtel/keys/ci.pub ~ci/.ssh/authorized_keys
	mkdir -p /run/sshd
	choose_port /run/sshd.port
	/usr/sbin/sshd -o ListenAddress=127.0.0.1 -p "$(< /run/sshd.port)"

	sql -c "INSERT INTO crabtel.leases (id, host, ssh_port, ssh_user, ssh_key_path)
		VALUES ('runner-1', '127.0.0.1', $(< /run/sshd.port), 'ci', '/etc/crabtel/keys/ci')"
	wait_until 120 has_samples || true
	check 'a box is sampled' '^runner-1\|.*% of .*live' sql -c 'TABLE crabtel.fleet'
	check 'doctor() is content' '^$' sql -c 'SELECT * FROM crabtel.doctor() WHERE NOT ok'
	check 'crabtel_hwloc runs' '^t$' sql -c "SELECT bool_or(kind = 'core') FROM crabtel.topology()"
}
