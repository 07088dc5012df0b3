# Ways to a box: names, IPv6, fallback ports, jump hosts, and what servers negotiate.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakePeer;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Outcome;
use Crabtel::Process;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use Cwd qw(abs_path);
use IO::Socket::INET;
use PostgreSQL::Test::Utils;
use Test::More;

my $scratch = abs_path(PostgreSQL::Test::Utils::tempdir('resolver'));
my $node = do
{
	system_or_bail(qw(cc -shared -fPIC test/lib/fake_resolver.c -ldl -o), "$scratch/resolver.so");
	local $ENV{LD_PRELOAD} = "$scratch/resolver.so";
	local $ENV{RESOLVER_GATE} = "$scratch/gate";
	Crabtel::Cluster->launch(
		'routes',
		'crabtel.sample_interval' => '1s',
		'crabtel.sample_timeout' => '3s');
};
my $sampler = $node->worker_pid('sampler');
my $sshd = Crabtel::Sshd->new(config => 'MaxStartups 100');

# Bound, so that nobody else takes the port, but not listening.
my $closed = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Proto => 'tcp') or die "bind: $!";
my $closed_port = $closed->sockport;

sub ports
{
	my ($first, @others) = @_;

	return (ssh_port => $first, ssh_fallback_ports => '{' . join(q{,}, @others) . '}');
}

sub thread_count
{
	return scalar(() = glob "/proc/$sampler/task/*");
}

subtest 'names and addresses' => sub {
	my $ipv6 = Crabtel::Sshd->new(address => '::1');

	$node->add_lease('slow', $sshd, host => 'slow.test');
	$node->add_lease('unknown', $sshd, host => 'unknown.test');
	$node->add_lease(
		'named', $sshd,
		host => 'Box.Test',
		ssh_host_key => undef,
		ssh_known_hosts_path => secret_file('by_name', 'box.test ' . $sshd->host_key));
	$node->add_lease('ipv6', $ipv6);
	$node->add_lease(
		'brackets', $ipv6,
		host => '[::1]',
		ssh_host_key => undef,
		ssh_known_hosts_path =>
		  secret_file('ipv6', sprintf '[::1]:%d %s', $ipv6->port, $ipv6->host_key));
	$node->add_lease('jump4', $sshd);
	$node->add_lease('jump to ipv6', $ipv6, ssh_jump_lease => 'jump4');

	is_sampled($node, 'named', 'a name is looked up, and found in known_hosts in any case');
	is_sampled($node, 'ipv6', 'an IPv6 address');
	is_sampled($node, 'brackets', 'an IPv6 address in brackets, with known_hosts');
	is_sampled($node, 'jump to ipv6', 'an IPv6 address behind a jump host');
	fails_with(
		$node, 'unknown',
		qr/^name_lookup: name lookup failed.*"unknown\.test"/,
		'an unknown name');
	fails_with(
		$node, 'slow',
		qr/^name_lookup: name lookup timeout.*"slow\.test"/,
		'a lookup that hangs');
	is_sampled($node, 'named', 'others are sampled while it hangs', 2);
	$node->add_lease('newcomer', $sshd, host => 'box.test');
	is_sampled($node, 'newcomer', 'and can log in');

	append_to_file("$scratch/gate", q{});
	is_sampled($node, 'slow', 'the lease is sampled once its name resolves');
	release_all($node);
	ok(wait_until('lookups to end', sub { thread_count() == 1 }), 'abandoned lookups end');
};

subtest 'fallback ports' => sub {
	my @silent = map { Crabtel::SilentListener->new } 1 .. 3;
	my $web = Crabtel::FakePeer->new(sub { print { $_[0] } "HTTP/1.1 400 Bad Request\r\n\r\n" });
	my $spare = Crabtel::SilentListener->new;

	$node->add_lease('refusing', $sshd, ports($closed_port, $sshd->port));
	$node->add_lease('silent', $sshd, ports($silent[0]->port, $sshd->port));
	$node->add_lease('web', $sshd, ports($web->port, $closed_port, $sshd->port));
	$node->add_lease('jump', $sshd, target => 'macos');
	$node->add_lease(
		'behind', $sshd,
		ssh_jump_lease => 'jump',
		ports($silent[0]->port, $sshd->port));
	$node->add_lease('none', $sshd, ports($closed_port, $closed_port));
	$node->add_lease('all silent', $sshd, ports($silent[1]->port, $silent[2]->port));
	$node->add_lease(
		'impostor', $sshd,
		ports($sshd->port, $spare->port),
		ssh_host_key => public_key(generate_key()));

	is_sampled($node, 'refusing', 'after a port that refuses');
	is_sampled($node, 'web', 'after a port that is no SSH server');
	is_sampled($node, 'silent', 'after a port that stays silent');
	is_sampled($node, 'behind', 'after a silent port behind a jump host');
	fails_with(
		$node, 'none',
		qr/^refused: connection refused by 127\.0\.0\.1:$closed_port/,
		'no port is open');
	fails_with($node, 'impostor', qr/^host_key: /, 'a wrong host key is reported, not passed over');

	wait_until('two rounds of silent ports', sub { $silent[2]->connection_count >= 2 });
	my @logged = slurp_file($node->logfile) =~ /lease "all silent": (.*)/g;
	my %distinct = map { $_ => 1 } @logged;
	is(scalar @logged, scalar keys %distinct, 'errors that take turns are each logged once');
	release_all($node);
};

# On a busy machine a deadline must not pass for a broken session.
change_setting($node, 'crabtel.sample_timeout', '2min');

subtest 'jump hosts' => sub {
	my $bastion = Crabtel::Sshd->new(config => "LogLevel DEBUG1\nMaxStartups 100");
	my $no_tunnels = Crabtel::Sshd->new(config => 'AllowTcpForwarding no');
	my $other_key = public_key(generate_key());
	my $port = $sshd->port;
	my %jump_only = (target => 'macos');
	my %via = (ssh_jump_lease => 'bastion');

	$node->add_lease('b1', $bastion, %jump_only, slug => 'bastion', ssh_host_key => undef);
	$node->add_lease('inner', $sshd, %via);
	$node->add_lease('two deep', $sshd, ssh_jump_lease => 'inner');
	$node->add_lease('three deep', $sshd, ssh_jump_lease => 'two deep');
	$node->add_lease('four deep', $sshd, ssh_jump_lease => 'three deep');
	$node->add_lease('fallback', $sshd, %via, ports($closed_port, $port));
	$node->add_lease('closed', $sshd, %via, ssh_port => $closed_port);
	$node->add_lease('wrong inner', $sshd, %via, ssh_host_key => $other_key);
	$node->add_lease('itself', $sshd, ssh_jump_lease => 'itself');
	$node->add_lease('ping', $sshd, ssh_jump_lease => 'pong');
	$node->add_lease('pong', $sshd, ssh_jump_lease => 'ping');
	$node->add_lease('orphan', $sshd, ssh_jump_lease => 'later');
	$node->add_lease('strict', $no_tunnels, %jump_only);
	$node->add_lease('forbidden', $sshd, ssh_jump_lease => 'strict');
	$node->add_lease('fake', $bastion, %jump_only, ssh_host_key => $other_key);
	$node->add_lease('wrong outer', $sshd, ssh_jump_lease => 'fake');

	is_sampled($node, 'inner', 'through a lease that is named by its slug');
	like($bastion->log_text, qr/direct_tcpip: .*target 127\.0\.0\.1 port $port/, 'by a tunnel');
	is($node->wait_for(q{SELECT ssh_host_key FROM crabtel.leases WHERE id = 'b1'}),
		$bastion->host_key, 'the key of the jump host is recorded on first use');
	is_sampled($node, 'three deep', 'through three in a row');
	is_sampled($node, 'fallback', 'to a fallback port');
	fails_with($node, $_, qr/^config: the jump hosts form a loop, or are more than 3/,
		"refused: $_")
	  for 'four deep', 'itself', 'ping';
	fails_with($node, 'closed', qr/^refused: "b1" refused a tunnel/, 'a closed port behind it');
	fails_with($node, 'forbidden', qr/^refused: .*forbids TCP forwarding/, 'no forwarding');
	fails_with($node, 'wrong inner', qr/^host_key: host key of/, 'a wrong key behind it');
	fails_with(
		$node, 'wrong outer',
		qr/^host_key: jump host "fake": host key of/,
		'a wrong key on it');
	fails_with($node, 'orphan', qr/^config: jump host "later" is not an active/, 'a missing one');

	$node->query(q{DELETE FROM crabtel.leases WHERE id ~ '^(closed|forbidden|wrong|fallback)'});
	$node->add_lease('later', $bastion, %jump_only);
	is_sampled($node, 'orphan', 'one that is registered later');
	$node->query(q{DELETE FROM crabtel.leases WHERE id = 'later'});
	fails_with($node, 'orphan', qr/^config: jump host "later"/, 'one that is deleted while in use');

	$bastion->stop;
	fails_with(
		$node, 'two deep',
		qr/^refused: jump host "inner": jump host "b1": connection refused/,
		'one that dies is named');
	$bastion->start;
	is_sampled($node, 'three deep', 'and all is well when it is back', 1);
	release_all($node);
};

subtest 'key exchanges' => sub {
	my %servers =
	  map { $_ => Crabtel::Sshd->new(config => "KexAlgorithms $_\nRekeyLimit 1K\nLogLevel DEBUG1") }
	  qw(curve25519-sha256 ecdh-sha2-nistp256 ecdh-sha2-nistp521 diffie-hellman-group14-sha256
	  diffie-hellman-group-exchange-sha256);
	my $timed =
	  Crabtel::Sshd->new(config => "RekeyLimit 1K 1\nClientAliveInterval 1\nLogLevel DEBUG1");
	my $alien = Crabtel::Sshd->new(config => 'KexAlgorithms sntrup761x25519-sha512@openssh.com');
	my $tunnel = 'tunnel inside a session that rekeys';

	change_setting($node, 'crabtel.sample_interval', '100ms');
	$node->add_lease($_, $servers{$_}) for keys %servers;
	$node->add_lease('timed', $timed, target => 'macos');
	$servers{$tunnel} = Crabtel::Sshd->new(config => "RekeyLimit 1K\nLogLevel DEBUG1");
	$node->add_lease($tunnel, $servers{$tunnel}, ssh_jump_lease => 'timed');

	for my $id (sort keys %servers)
	{
		wait_until("new keys for $id",
			sub { (() = $servers{$id}->log_text =~ /NEWKEYS received/g) > 3 });
		is_sampled($node, $id, "$id: sampled after three changes of keys", 1);
		is($servers{$id}->login_count, 1, "$id: on the same session");
	}
	release_all($node);

	$node->add_lease('alien', $alien, ssh_host_key => undef);
	fails_with($node, 'alien', qr/^protocol: .*shares no key exchange/, 'no algorithm in common');
	release_all($node);
};

is($node->worker_pid('sampler'), $sampler, 'the sampler lived through it all');

done_testing();
