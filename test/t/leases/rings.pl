# No reader sees more than a ring holds.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::Sshd;
use PostgreSQL::Test::Utils;
use Test::More;

my $RING_SIZE = 5;

my $sshd = Crabtel::Sshd->new;
my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.ring_size' => $RING_SIZE,
	'crabtel.sample_interval' => '100ms');
my $folder = PostgreSQL::Test::Utils::tempdir();

my %scripts = (
	record => q{SELECT crabtel.record_sample('box', '{"load1": 1}');},
	record_run => q{SELECT crabtel.record_run_sample('run', '{"load1": 1}');},
	burst => q{INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1)
		SELECT 'box', clock_timestamp() - random() * interval '10 ms', 1 FROM generate_series(1, 8);},
	linger => q{BEGIN;
		SELECT count(*) FROM crabtel.lease_samples;
		\sleep 2 ms
		SELECT crabtel.record_sample('box', '{"load1": 1}');
		\sleep 1 ms
		COMMIT;},
	read => q{INSERT INTO seen
		VALUES ((SELECT count(*) FROM crabtel.lease_samples), (SELECT count(*) FROM crabtel.run_samples));}
);

sub ring_sizes
{
	return $node->query(
		q{SELECT count(*) FROM crabtel.lease_samples GROUP BY lease_id
		  UNION SELECT count(*) FROM crabtel.run_samples GROUP BY run_id ORDER BY 1});
}

append_to_file("$folder/$_", $scripts{$_}) for keys %scripts;
$node->add_lease('box', $sshd);
$node->query(
	q{INSERT INTO crabtel.runs (id, lease_id) VALUES ('run', 'box');
	  CREATE TABLE seen (in_lease bigint, in_run bigint)});
$node->wait_for('SELECT count(*) = :size FROM crabtel.run_samples', size => $RING_SIZE);

for my $isolation ('read committed', 'repeatable read')
{
	local $ENV{PGOPTIONS} = '-c default_transaction_isolation=' . $isolation =~ s/ /\\ /r;

	$node->query('TRUNCATE seen');
	$node->command_like(
		[
			qw(pgbench --no-vacuum --client=6 --transactions=250 --max-tries=100),
			(map { "--file=$folder/$_" } keys %scripts),
			'postgres'
		],
		qr/failed transactions: 0 /,
		"$isolation: no writer fails");
	is $node->query('SELECT min(in_lease), max(in_lease), min(in_run), max(in_run) FROM seen'),
	  join('|', ($RING_SIZE) x 4), "$isolation: readers always see one full ring";
}
is $node->wait_for(
	q{SELECT every(source LIKE 'ssh-%') AND count(source) = count(*) FROM crabtel.lease_samples}),
  't', 'the sampler carries on';
is scalar log_lines($node, qr/deadlock/), 0, 'nobody deadlocked';

subtest 'only live rows count, on pages that were vacuumed or not' => sub {
	my $add = q{INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1)
		SELECT 'idle', to_timestamp(place), place FROM generate_series(:first, :last) AS place};
	my $ring = q{SELECT array_agg(load1 ORDER BY load1) FROM crabtel.lease_samples};

	$node->query(q{DELETE FROM crabtel.leases; INSERT INTO crabtel.leases (id) VALUES ('idle')});
	$node->query($add, first => 1, last => 5);
	$node->wait_for(
		q{VACUUM crabtel.lease_samples;
		  SELECT relallvisible = relpages FROM pg_class WHERE relname = 'lease_samples'});
	$node->query($add, first => 6, last => 6);
	is $node->query($ring), '{2,3,4,5,6}', 'the oldest goes';

	$node->query("VACUUM crabtel.lease_samples; BEGIN; $add; ROLLBACK", first => 7, last => 8);
	$node->query('DELETE FROM crabtel.lease_samples WHERE load1 = 4');
	$node->query($add, first => 9, last => 9);
	is $node->query($ring), '{2,3,5,6,9}', 'rows that were deleted or rolled back leave room';
};

subtest 'ring_size is lowered' => sub {

	# More owners than the keeper takes in one transaction.
	$node->query(
		q{DELETE FROM crabtel.runs;
		  DELETE FROM crabtel.leases;
		  INSERT INTO crabtel.leases (id) SELECT generate_series(1, 450);
		  INSERT INTO crabtel.runs (id, lease_id) SELECT id, id FROM crabtel.leases;
		  INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1)
		  SELECT id, now() - age * interval '1 s', age FROM crabtel.leases, generate_series(1, 5) AS age;
		  INSERT INTO crabtel.run_samples TABLE crabtel.lease_samples});
	my $commit =
	  open_transaction($node, q{UPDATE crabtel.leases SET provider = 'busy' WHERE id = '7'});

	change_setting($node, 'crabtel.ring_size', 2);
	$node->wait_for('SELECT count(*) = 450 * 2 FROM crabtel.run_samples');
	$node->wait_for('SELECT count(*) = 449 * 2 + 5 FROM crabtel.lease_samples');
	is ring_sizes(), "2\n5", 'the keeper trims all rings but the locked one';

	$commit->();
	$node->wait_for('SELECT count(*) = 450 * 2 FROM crabtel.lease_samples');
	is ring_sizes(), 2, 'and that one later';
	is $node->query('SELECT max(load1) FROM crabtel.lease_samples'), 2, 'the newest samples stay';
	is $node->query(q{SELECT DISTINCT start_snapshot -> 'load1' FROM crabtel.runs}), 5,
	  'so do the start snapshots';
};

done_testing;
