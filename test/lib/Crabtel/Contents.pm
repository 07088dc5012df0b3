# Rows for every table, and a way to compare clusters: for dumps and upgrades.
package Crabtel::Contents;

use strict;
use warnings;

use Exporter qw(import);

our @EXPORT = qw(add_contents contents_of);

# Lease "live" is on $sshd and goes on changing; the rest is at rest.
sub add_contents
{
	my ($node, $sshd) = @_;

	$node->query('CREATE ROLE "Team A" IN ROLE crabtel_writer');
	$node->query(<<~'SQL');
		SELECT crabtel.grant_workspace('a', '"Team A"');
		GRANT SELECT ON crabtel.fleet TO "Team A";

		INSERT INTO crabtel.leases (id, slug, workspace_id, labels, state) VALUES
			('one', 'blue-crab', 'a', '{"owner": "zoë\n\"q\""}', 'active'),
			('two', 'blue-crab', 'a', '{}', 'released'),
			('three', NULL, 'b', '{}', 'active'),
			('gone', NULL, 'default', '{}', 'active');
		INSERT INTO crabtel.runs (id, lease_id, command)
		SELECT 'run-' || id, id, '{make,"a b"}' FROM crabtel.leases;

		INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1, memory_used_bytes, disk_percent)
		SELECT id, now() - age * interval '1.000001 s', age / 7.0, age * 1000003, age / 3.0
		FROM crabtel.leases, generate_series(1, 70) AS age;

		-- The start snapshot and the peak come from a sample that then leaves the ring.
		SELECT crabtel.record_run_sample(id, jsonb_build_object(
			'capturedAt', now() - interval '1 h', 'memoryUsedBytes', 9e9
		)) FROM crabtel.runs;
		INSERT INTO crabtel.run_samples (run_id, captured_at, load1, memory_used_bytes)
		SELECT 'run-' || lease_id, captured_at, load1, memory_used_bytes FROM crabtel.lease_samples;

		SELECT crabtel.finish_run('run-one', 0, '{"end": {"load1": 0.1, "memoryUsedBytes": 5}}');
		SELECT crabtel.finish_run('run-two', 3);
		DELETE FROM crabtel.leases WHERE id = 'gone';
		SQL
	$node->add_lease('live', $sshd, ssh_fallback_ports => '{' . $sshd->port . '}');
	$node->wait_for_samples('live', 2);
	return;
}

# The rows of every public table, the grants and the policies, by name.
sub contents_of
{
	my ($node) = @_;
	my @tables = split /\n/,
	  $node->query(q{SELECT tablename FROM pg_tables WHERE schemaname = 'crabtel'});
	my %queries = (
		grants => q{SELECT oid::regclass, relrowsecurity, unnest(relacl) FROM pg_class
			WHERE relnamespace::regnamespace::text LIKE 'crabtel%'},
		'grants on functions' => q{SELECT oid::regprocedure, unnest(proacl) FROM pg_proc
			WHERE pronamespace::regnamespace::text LIKE 'crabtel%'},
		policies => 'TABLE pg_policies',
		map { $_ => "TABLE crabtel.$_" } @tables);
	my %contents;

	$queries{lease_samples} .=
	  q{ EXCEPT SELECT * FROM crabtel.lease_samples WHERE lease_id = 'live'};
	$contents{$_} = [ sort split /\n/, $node->query($queries{$_}) ] for keys %queries;
	$contents{'what a member sees'} =
	  $node->query(q{SET ROLE "Team A"; SELECT id FROM crabtel.leases ORDER BY id});
	return \%contents;
}

1;
