# Sessions that end badly, at whatever stage, leave nothing behind in the sampler.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakeBoxes;
use Crabtel::FakePeer;
use Crabtel::Keys;
use Crabtel::Outcome;
use Crabtel::Process;
use Crabtel::Sshd;
use Crabtel::Wait;
use PostgreSQL::Test::Utils;
use Test::More;

my $KB = 1024;

# For a longer hunt than the suite has time for.
my $SCALE = $ENV{CRABTEL_TEST_SCALE} // 1;

my $node = Crabtel::Cluster->launch(
	'leaks',
	'crabtel.sample_interval' => '100ms',
	'crabtel.sample_timeout' => '2s');
my $sampler = $node->worker_pid('sampler');
my $sshd = Crabtel::Sshd->new(config => "MaxStartups 100\nRekeyLimit 1K");

sub socket_count
{
	return scalar grep { /^socket:/ } descriptor_targets($sampler);
}

# Let leases try until $count_tries has grown by $tries; return the memory in use afterwards.
sub memory_after
{
	my ($tries, $count_tries, $idle_sockets) = @_;
	my $goal = $count_tries->() + $tries;

	$node->query(q{UPDATE crabtel.leases SET state = 'active'});
	while ((my $count = $count_tries->()) < $goal)
	{
		wait_until('another try', sub { $count_tries->() > $count });
	}
	release_all($node);
	wait_until('all sockets to be closed', sub { socket_count() <= $idle_sockets });
	return private_memory($sampler);
}

# The first connection makes libcurl open sockets of its own.
$node->add_lease('first', $sshd);
$node->wait_for_samples('first');
my $idle_sockets = socket_count() - 1;
$node->query('DELETE FROM crabtel.leases');

subtest 'the peer freezes mid-command, 200 times' => sub {
	my $freeze = q{sed -u "s/^with_df 1$/echo >> frozen; kill -STOP $PPID; exit/; T; q" | /bin/sh};
	my $boxes = Crabtel::FakeBoxes->new({ ice => { files => { sh => "#!/bin/sh\n$freeze\n" } } });
	my $count_freezes = sub { -s $boxes->home('ice') . '/frozen' || 0 };

	$node->add_lease("ice$_", $boxes, ssh_user => 'ice') for 1 .. 10;
	fails_with(
		$node, 'ice1',
		qr/^timeout: timeout while waiting for a sample; the box is frozen/,
		'a try ends at its deadline');

	my $memory = memory_after(20, $count_freezes, $idle_sockets);
	my $cpu = cpu_seconds($sampler);
	my $growth = memory_after(180, $count_freezes, $idle_sockets) - $memory;

	cmp_ok($growth, '<', 2048 * $KB, 'no session is left behind');
	cmp_ok((cpu_seconds($sampler) - $cpu) / 180, '<', 0.05, 'neither waiting nor closing spins');
	$boxes->stop;
	$node->query('DELETE FROM crabtel.leases');
};

subtest 'sessions cut or corrupted at every stage' => sub {
	my $relay = Crabtel::FakePeer->relay(
		$sshd,
		sub {
			my ($data, $offset, $number) = @_;
			my $place = $number * 997 % 4500 - $offset;

			return $data if $place >= length $data;
			return if $place < 0;
			return substr $data, 0, $place if $number % 2;
			substr $data, $place, 1, ~substr $data, $place, 1;
			return $data;
		});
	my $count_tries = sub { $relay->connection_count };

	$node->add_lease("cut$_", $sshd, ssh_port => $relay->port) for 1 .. 4;
	my $memory = memory_after(20, $count_tries, $idle_sockets);
	my $growth = memory_after(60 * $SCALE, $count_tries, $idle_sockets) - $memory;

	note "grew by $growth bytes";
	cmp_ok($growth, '<', 1024 * $KB, 'no session is left behind');
	$node->query('DELETE FROM crabtel.leases');
};

$node->add_lease('healthy', $sshd);
is_sampled($node, 'healthy', 'a healthy lease is sampled afterwards');
is($node->worker_pid('sampler'), $sampler, 'by the same process');

done_testing();
