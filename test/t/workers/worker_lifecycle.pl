# The workers come back after being ended, and never stand in the way of the server.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Shipping;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $log = Crabtel::AuditFile->new('followed');
my %silent = map { $_ => Crabtel::SilentListener->new } qw(lease stream poll warehouse collector);
my %address = map { $_ => '127.0.0.1:' . $silent{$_}->port } keys %silent;

# With these timeouts, whatever waits for a silent peer outlasts the test.
my $node = Crabtel::Portal->launch(
	'main',
	'crabtel.sample_timeout' => '1h',
	'crabtel.log_dirs' => log_dir(),
	'crabtel.otlp_endpoint' => "http://$address{collector}");
my $token = $node->add_member('ann', 'reader', 'default');

# Returns a client that keeps the portal waiting too.
sub wait_for_silent_peers
{
	wait_until("the $_ to be waited for",
		sub { $node->request(GET => '/v1/runs', token => $token); $silent{$_}->open_count })
	  for sort keys %silent;
	return Crabtel::HttpConnection->new($node)->put('GET /');
}

$node->add_lease('box', $sshd);
$node->add_lease('silent', $silent{lease});
$node->query(
	q{INSERT INTO crabtel.sources (name, kind, location, options) VALUES
		('file', 'forkd_audit', :'file', '{}'),
		('stream', 'gempba', 'tcp://' || :'stream', '{}'),
		('poll', 'prometheus', 'http://' || :'poll', '{"timeout": "1 h"}')},
	%address, file => $log->location);
register_warehouse($node, url => "http://$address{warehouse}", timeout => '1 h');
$node->wait_for_samples('box');
my $client = wait_for_silent_peers();

subtest 'another database is dropped while the peers are silent' => sub {
	$node->query('CREATE DATABASE other');
	is $node->psql(
		'postgres',
		'DROP DATABASE other',
		timeout => $PostgreSQL::Test::Utils::timeout_default),
	  0, 'DROP DATABASE finishes';
	is $node->query('SELECT max(starts) FROM crabtel.workers'), 1, 'the workers stay';
};

subtest 'no transaction is open while the peers are silent' => sub {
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

subtest 'the workers are terminated' => sub {
	$node->query(q{SELECT pg_terminate_backend(pid) FROM crabtel.workers});
	ok $node->wait_for(q{SELECT every(starts = 2 AND state = 'running') FROM crabtel.workers}),
	  'each comes back';

	$log->add(3);
	$node->wait_for_samples('box');
	$client = wait_for_silent_peers();
	is $node->wait_for(
		q{SELECT nullif(accepted, 0) FROM crabtel.source_status WHERE name = 'file'}),
	  3, 'and carries on';
};

subtest 'tables that only a worker writes to' => sub {
	change_setting($node, 'crabtel.ring_size', 2);
	change_setting($node, 'autovacuum_vacuum_threshold', 5);
	change_setting($node, 'autovacuum_naptime', '1s');
	ok $node->wait_for(
		q{SELECT n_tup_ins > 0 AND n_tup_del > 0 AND autovacuum_count > 0
		  FROM pg_stat_user_tables WHERE relid = 'crabtel.lease_samples'::regclass}),
	  'statistics arrive and autovacuum acts on them';
	ok $node->wait_for(
		q{SELECT n_tup_ins > 0 FROM pg_stat_user_tables
		  WHERE relid = 'crabtel_private.http_requests'::regclass}),
	  'those of a responder arrive too';
};

$client = wait_for_silent_peers();
ok $node->stop('fast', fail_ok => 1), 'a fast shutdown does not wait for the silent peers';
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

subtest 'the extension is dropped while the peers are silent' => sub {
	$client = wait_for_silent_peers();

	# A worker gives way in a deadlock, but the server may pick us first.
	wait_until('DROP EXTENSION', sub { $node->psql('postgres', 'DROP EXTENSION crabtel') == 0 });
	ok wait_until("the $_ to be let go", sub { !$silent{$_}->open_count }), "the $_ is let go"
	  for sort keys %silent;
	is scalar log_lines($node, qr/by signal/), 0, 'nothing crashed';
};

done_testing;
