# The workers come back after being ended, and never stand in the way of the server.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $silent = Crabtel::SilentListener->new;

# With this timeout, whatever waits for the silent peer outlasts the test.
my $node = Crabtel::Cluster->launch('main', 'crabtel.sample_timeout' => '1h');

$node->add_lease('box', $sshd);
$node->add_lease('silent', $silent);
$node->wait_for_samples('box');
wait_until('a connection to the silent peer', sub { $silent->connection_count });

subtest 'another database is dropped while a peer is silent' => sub {
	$node->query('CREATE DATABASE other');
	is $node->psql(
		'postgres',
		'DROP DATABASE other',
		timeout => $PostgreSQL::Test::Utils::timeout_default),
	  0, 'DROP DATABASE finishes';
	is worker_figure($node, 'sampler', 'starts'), 1, 'the sampler stays';
};

subtest 'no transaction is open while a peer is silent' => sub {
	ok $node->wait_for(
		q{SELECT every(xact_start IS NULL AND backend_xmin IS NULL AND state = 'idle')
			AND NOT EXISTS (SELECT FROM pg_locks WHERE pid = ANY (SELECT pid FROM crabtel.workers))
		  FROM pg_stat_activity WHERE backend_type LIKE 'crabtel %'}),
	  'the workers hold no snapshot and no lock';
};

subtest 'a cancel is shrugged off' => sub {
	$node->query('SELECT pg_cancel_backend(pid) FROM crabtel.workers');
	$node->wait_for_samples('box', 2);
	is $node->query('SELECT max(starts) FROM crabtel.workers'), 1, 'no worker restarts';
};

for my $worker (qw(sampler ingester keeper))
{
	my $pid = $node->worker_pid($worker);

	$node->query("SELECT pg_terminate_backend($pid)");
	$node->wait_for(
		qq{SELECT pid <> $pid AND state = 'running' FROM crabtel.workers WHERE name = '$worker'});
	is worker_figure($node, $worker, 'starts'), 2, "a terminated $worker comes back";
}
$node->wait_for_samples('box');

subtest 'a table that only the sampler writes to is vacuumed' => sub {
	change_setting($node, 'crabtel.ring_size', 2);
	change_setting($node, 'autovacuum_vacuum_threshold', 5);
	change_setting($node, 'autovacuum_naptime', '1s');
	ok $node->wait_for(
		q{SELECT n_tup_ins > 0 AND n_tup_del > 0 AND autovacuum_count > 0
		  FROM pg_stat_user_tables WHERE relid = 'crabtel.lease_samples'::regclass}),
	  'statistics arrive and autovacuum acts on them';
};

wait_until('the new sampler to reach the silent peer', sub { $silent->connection_count > 1 });
ok $node->stop('fast', fail_ok => 1), 'a fast shutdown does not wait for the silent peer';
is join("\n", grep { !/canceling statement/ } split /\n/, complaints($node)), q{},
  'the log is clean';

subtest 'a crash' => sub {
	$node->start;
	$node->wait_for_samples('box');
	$node->stop('immediate');
	$node->start;
	$node->wait_for_samples('box');
	pass 'sampling goes on after recovery';
};

done_testing;
