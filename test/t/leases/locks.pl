# A lock or a constraint that holds up one lease costs the others nothing, and it catches up.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::Sshd;
use Test::More;

my $sshd = Crabtel::Sshd->new;

# The backlog of 60 samples lasts half a minute, and no ring fills.
my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.sample_interval' => '500ms',
	'crabtel.sample_timeout' => '1min',
	'crabtel.ring_size' => 10_000);

sub now
{
	return $node->query('SELECT clock_timestamp()');
}

# Hold a lock for as long as $meanwhile takes; return the span in which it was surely held.
sub hold
{
	my ($sql, $meanwhile) = @_;
	my $commit = open_transaction($node, $sql);
	my %span = (since => now());

	$meanwhile->();
	$span{until} = now();
	$commit->();
	$node->wait_for_samples('held');
	return %span;
}

sub others_go_on
{
	$node->wait_for_samples('free', 4);
	return;
}

sub sampler_gives_way
{
	$node->wait_for(q{SELECT errors >= :errors + 6 FROM crabtel.workers WHERE name = 'sampler'},
		errors => worker_figure($node, 'sampler', 'errors'));
	return;
}

sub caught_up
{
	my (%span) = @_;

	ok $node->query(
		q{SELECT count(*) FROM crabtel.lease_samples
		  WHERE lease_id = 'held' AND captured_at BETWEEN :'since' AND :'until'}, %span),
	  'the samples taken meanwhile arrive';
	is $node->query(
		q{SELECT captured_at FROM crabtel.lease_samples
		  WHERE lease_id = 'held' AND captured_at BETWEEN :'since' AND :'until'
		  EXCEPT SELECT captured_at FROM crabtel.run_samples WHERE run_id = 'run'}, %span),
	  q{}, 'the run has each of them';
	return;
}

$node->add_lease($_, $sshd) for qw(held free);
$node->query(q{INSERT INTO crabtel.runs (id, lease_id) VALUES ('run', 'held')});
$node->wait_for('SELECT start_snapshot FROM crabtel.runs');

subtest 'a locked lease' => sub {
	caught_up(
		hold(q{UPDATE crabtel.leases SET provider = 'busy' WHERE id = 'held'}, \&others_go_on));
};

for my $lock (q{UPDATE crabtel.runs SET label = 'busy'}, 'LOCK crabtel.run_samples')
{
	subtest $lock => sub {
		caught_up(hold($lock, sub { $node->wait_for_samples('held', 4); others_go_on() }));
	};
}

for my $lock ('LOCK crabtel.lease_samples', 'LOCK crabtel.leases', 'LOCK pg_extension')
{
	subtest $lock => sub { caught_up(hold($lock, \&sampler_gives_way)) };
}
is scalar log_lines($node, qr/sampler: error while storing samples/), 1,
  'the timeout is logged once';

subtest 'a run is finished by a transaction that stays open' => sub {
	my %span = hold(q{SELECT crabtel.finish_run('run', 0)}, \&others_go_on);

	ok $node->wait_for(
		q{SELECT (end_snapshot ->> 'capturedAt')::timestamptz < :'until' FROM crabtel.runs}, %span),
	  'its end snapshot is from its end, and not from the commit';
};

subtest 'a constraint rejects one lease' => sub {
	$node->query(
		q{ALTER TABLE crabtel.lease_samples ADD CONSTRAINT picky CHECK (lease_id <> 'held') NOT VALID}
	);
	like $node->wait_for_error('held'), qr/violates check constraint "picky"/, 'it says why';
	others_go_on();

	$node->query('ALTER TABLE crabtel.lease_samples DROP CONSTRAINT picky');
	ok $node->wait_for(q{SELECT last_error IS NULL FROM crabtel.lease_status WHERE id = 'held'}),
	  'it recovers';
};

subtest 'a constraint rejects part of a backlog' => sub {
	my $commit =
	  open_transaction($node, q{SELECT FROM crabtel.leases WHERE id = 'held' FOR NO KEY UPDATE});
	my %span = (since => now());

	others_go_on();
	$span{until} = now();
	$node->query(
		q{ALTER TABLE crabtel.lease_samples ADD CONSTRAINT picky
		  CHECK (lease_id <> 'held' OR captured_at < :'until') NOT VALID}, %span);
	others_go_on();
	$commit->();
	$node->wait_for_error('held');
	ok $node->query(
		q{SELECT count(*) FROM crabtel.lease_samples
		  WHERE lease_id = 'held' AND captured_at > :'since'}, %span),
	  'the rest is stored';
};

subtest 'a constraint rejects one host key' => sub {
	$node->query(
		q{ALTER TABLE crabtel.leases ADD CONSTRAINT leave_unpinned
		  CHECK (id <> 'unpinnable' OR ssh_host_key IS NULL)});
	$node->add_lease('unpinnable', $sshd, ssh_host_key => undef);
	$node->wait_for_samples('unpinnable');
	$node->add_lease('new', $sshd, ssh_host_key => undef);
	is $node->wait_for(q{SELECT ssh_host_key FROM crabtel.leases WHERE id = 'new'}),
	  $sshd->host_key,
	  'a new lease is taken up, and its key recorded';
	$node->wait_for_samples('new');
};

subtest 'the audit log is locked while a host key is unrecorded' => sub {
	my $unlock = open_transaction($node, 'LOCK crabtel.audit_log');

	$node->query('ALTER TABLE crabtel.lease_samples DROP CONSTRAINT picky');
	$node->query('ALTER TABLE crabtel.leases DROP CONSTRAINT leave_unpinned');
	$node->wait_for_samples('held', 4);
	my $errors = worker_figure($node, 'sampler', 'errors');
	$node->wait_for_samples('unpinnable', 6);
	is worker_figure($node, 'sampler', 'errors'), $errors, 'the sampler does not wait for the log';

	$unlock->();
	is $node->wait_for(
		q{SELECT actor_type FROM crabtel.audit_log
		  WHERE target_id = 'unpinnable' AND metadata -> 'changed' ? 'ssh_host_key'}),
	  'worker', 'afterwards the key is recorded, and that is audited';
};

is $node->query('SELECT max(starts) FROM crabtel.workers'), 1, 'no worker restarted';
is $sshd->login_count, 4, 'no session was lost';

done_testing;
