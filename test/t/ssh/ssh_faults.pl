# Boxes that are down, frozen or hostile cost bounded resources, and nobody else's sample.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakeBoxes;
use Crabtel::FakePeer;
use Crabtel::Operator;
use Crabtel::Outcome;
use Crabtel::Process;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use IO::Socket::INET;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(time);

my $MB = 1024 * 1024;
my $BANNER = "SSH-2.0-fake\r\n";

my $node = Crabtel::Cluster->launch(
	'faults',
	'crabtel.sample_interval' => '500ms',
	'crabtel.sample_timeout' => '3s');
my $sampler = $node->worker_pid('sampler');
my $sshd = Crabtel::Sshd->new(config => 'MaxStartups 100');

sub shell_runs
{
	my ($script) = @_;

	return { files => { sh => "#!/bin/sh\n$script\n" } };
}

# An unencrypted SSH packet.
sub packet
{
	my ($payload) = @_;
	my $padding = 16 - (length($payload) + 5) % 8;

	return pack 'N/a', pack('C', $padding) . $payload . "\0" x $padding;
}

sub peer_repeats
{
	my ($start, $piece) = @_;

	$piece x= 1 + 65_536 / length $piece;
	return Crabtel::FakePeer->new(sub { print { $_[0] } $start; 1 while print { $_[0] } $piece });
}

subtest 'a box is down, and comes back' => sub {
	my $server = Crabtel::Sshd->new;
	my $endpoint = '127.0.0.1:' . $server->port;

	# Once its queue is full, the kernel drops further packets as a firewall would.
	my $full = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Listen => 1) or die "listen: $!";
	my @queue =
	  map { IO::Socket::INET->new(PeerAddr => '127.0.0.1:' . $full->sockport, Blocking => 0) }
	  1 .. 4;
	my $silent = Crabtel::SilentListener->new;

	$node->add_lease('dropped', $sshd, ssh_port => $full->sockport);
	$node->add_lease('silent', $silent);
	$node->add_lease('echo', Crabtel::Sshd->new(force_command => 'cat'));
	$node->add_lease('box', $server);
	is_sampled($node, 'box', 'sampled at first');
	$server->stop;
	fails_with($node, 'box', qr/^refused: connection refused by \Q$endpoint\E/, 'a closed port');
	fails_with(
		$node, 'dropped',
		qr/^timeout: timeout while connecting.*firewall/,
		'dropped packets');
	fails_with($node, 'silent', qr/^timeout: .*does not finish the SSH handshake/, 'a silent port');
	fails_with($node, 'echo', qr/^timeout: .*no shell answers/, 'a shell that only echoes');
	is(scalar(() = slurp_file($node->logfile) =~ /lease "box": connection refused/g),
		1, 'a repeating error is logged once');
	$server->start;
	is_sampled($node, 'box', 'sampled again, and the error is gone');
	release_all($node);
};

change_setting($node, 'crabtel.sample_timeout', '2min');

subtest 'many leases on an sshd with a low MaxStartups' => sub {
	my $server = Crabtel::Sshd->new(config => 'MaxStartups 2');
	my %columns = $server->lease_columns;

	$node->query(
		q{INSERT INTO crabtel.leases (id, host, ssh_port, ssh_user, ssh_key_path)
		  SELECT 'crowd' || n, :'host', :ssh_port, :'ssh_user', :'ssh_key_path'
		  FROM generate_series(1, 12) AS n}, %columns);
	ok( $node->wait_for(
			q{SELECT count(captured_at) = 12 FROM crabtel.lease_status WHERE id ~ '^crowd'}),
		'all get sampled');
	like($server->log_text, qr/MaxStartups/i, 'though some were turned away');
	release_all($node);
};

subtest 'garbage, and output without end' => sub {
	srand 1;
	my $noise = join q{}, map { chr rand 256 } 1 .. 65_536;
	my $too_much = qr/^bad_output: .*too much/;
	my $not_ssh = qr/^(?:bad_output|protocol): /;
	my %shells = (
		endless_lines => [ 'exec yes', $too_much ],
		one_endless_line => [ 'exec cat /dev/zero', $too_much ],
		endless_noise => [ 'exec cat /dev/urandom', $too_much ],
		endless_stderr => [ 'exec yes >&2', $too_much ],
		no_shell => [ 'echo This account is not available', qr/^closed: .*allowed to run sh/ ],
		no_proc => [
			q{sed -uE 's# /(proc|sys)/# /none/#g; s#exec df#false#' | /bin/sh},
			qr/^bad_output: .*no usable figure/
		]);
	my %peers = (
		'noise' => [ peer_repeats(q{}, $noise), $not_ssh ],
		'NULs' => [ peer_repeats(q{}, "\0"), $not_ssh ],
		'lines before the banner' => [ peer_repeats(q{}, "hello\r\n"), $not_ssh ],
		'noise after the banner' => [ peer_repeats($BANNER, $noise), $not_ssh ],
		'a packet of 4 GB' => [ peer_repeats($BANNER, "\xff"), $not_ssh ],
		'packets to ignore' => [ peer_repeats($BANNER, packet(pack 'C N/a', 2, 'x')), $too_much ],
		'small unasked packets' => [ peer_repeats($BANNER, packet("\xc8")), $too_much ],
		'large unasked packets' => [ peer_repeats($BANNER, packet("\xc8" x 30_000)), $too_much ],
		'requests for a reply' =>
		  [ peer_repeats($BANNER, packet(pack 'C N/a C', 80, 'x', 1)), qr/^(?:bad_output|closed)/ ]
	);
	my $boxes = Crabtel::FakeBoxes->new({ map { $_ => shell_runs($shells{$_}[0]) } keys %shells });

	$node->add_lease('healthy', $sshd);
	$node->wait_for_samples('healthy');
	my $memory = private_memory($sampler);
	my $peak = 0;

	# One at a time, or the fake boxes alone would swamp a small machine.
	my $try = sub {
		my ($name, $pattern, @lease) = @_;

		$node->add_lease($name, @lease);
		fails_with($node, $name, $pattern, $name);
		$peak = max($peak, private_memory($sampler));
		$node->query(q{DELETE FROM crabtel.leases WHERE id = :'id'}, id => $name);
	};
	my %via = (ssh_jump_lease => 'healthy');

	$node->add_lease('lasting flood', $boxes, ssh_user => 'endless_lines');
	$try->('shell: ' . tr/_/ /r, $shells{$_}[1], $boxes, ssh_user => $_) for sort keys %shells;
	$try->("TCP: $_", $peers{$_}[1], $peers{$_}[0]) for sort keys %peers;
	$try->('lines through a jump host', $too_much, $boxes, ssh_user => 'endless_lines', %via);
	$try->('packets through a jump host', $too_much, $peers{'small unasked packets'}[0], %via);

	is_sampled($node, 'healthy', 'a healthy lease is sampled beside a flood', 3);
	unlike(slurp_file($node->logfile), qr/lease "healthy"/, 'and has never failed');
	cmp_ok($peak - $memory, '<', 16 * $MB, 'memory is bounded');
	release_all($node);
};

subtest 'back-off' => sub {
	my $hangs_up = Crabtel::FakePeer->new(sub { });
	my $boxes = Crabtel::FakeBoxes->new(
		{ once => shell_runs(q{sed -u '/^with_df 1$/ { s/$/; wait/; q }' | /bin/sh}) });

	# Pauses are at least 125 ms, and double.  Only a lower bound on time is safe to test.
	change_setting($node, 'crabtel.sample_interval', '1min');
	my $started = time;
	$node->add_lease('hangs up', $hangs_up);
	wait_until('five tries', sub { $hangs_up->connection_count >= 5 });
	cmp_ok(time - $started, '>', 1.8, 'the pauses between tries grow');
	fails_with($node, 'hangs up', qr/^closed: .*MaxStartups/, 'the error names a likely cause');

	$started = time;
	$node->add_lease('once', $boxes, ssh_user => 'once');
	wait_until('six logins', sub { $boxes->login_count >= 6 });
	cmp_ok(time - $started, '>', 3.8, 'also if each session gives one sample before it breaks');
	ok($node->wait_for(q{SELECT count(*) >= 2 FROM crabtel.lease_samples WHERE lease_id = 'once'}),
		'and those samples are kept');
	release_all($node);
};

is($node->worker_pid('sampler'), $sampler, 'the sampler lived through it all');

done_testing();
