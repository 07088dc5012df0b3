# The references to leases that 1.0 kept as mere names are bound by the update, and by a restore in any order.
# And only a real restore passes for one.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Release;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = Crabtel::Cluster->launch('main', shared_preload_libraries => q{});
my $folder = PostgreSQL::Test::Utils::tempdir();
my ($release) = grep { $_->version eq '1.0' } Crabtel::Release->all;

# The server has only today's version.  So these scripts run by themselves, and make ordinary objects.
sub run_script
{
	my ($script) = @_;

	$script =~ s/^(?:\\echo|ALTER EXTENSION).*//mg;
	$script =~ s/MODULE_PATHNAME/\$libdir\/crabtel/g;
	$script =~ s/pg_extension_config_dump/num_nulls/g;
	$node->safe_psql('old',
		"SET client_min_messages = error; SET check_function_bodies = off; BEGIN; $script COMMIT");
	return;
}

$node->query('CREATE DATABASE old');
run_script('CREATE SCHEMA crabtel;' . "\n" . $release->install_script);
$node->safe_psql('old', <<~'SQL');
	INSERT INTO crabtel.leases (id, slug, workspace_id, host, ssh_jump_lease, state) VALUES
		('taker', 'ended', 'b', 'box.invalid', NULL, 'active'),
		('their-web', 'web', 'b', 'box.invalid', NULL, 'active'),
		('behind bastion', NULL, 'a', 'box.invalid', 'bastion', 'active'),
		('behind ended', NULL, 'a', 'box.invalid', 'ended', 'active'),
		('behind gate', NULL, 'a', 'box.invalid', 'gate', 'active'),
		('behind web', NULL, 'a', 'box.invalid', 'web', 'active'),
		('bastion', NULL, 'infra', 'box.invalid', NULL, 'active'),
		('gate-1', 'gate', 'infra', 'box.invalid', NULL, 'active'),
		('ended-1', 'ended', 'a', 'box.invalid', NULL, 'released'),
		('web-1', 'web', 'a', 'box.invalid', NULL, 'active');
	INSERT INTO crabtel.sources (name, kind, location, workspace_id, via_lease)
	SELECT id, 'forkd_audit', '/log', 'a', ssh_jump_lease FROM crabtel.leases WHERE id LIKE 'behind%';
	INSERT INTO crabtel.sandboxes (id, workspace_id, pid, via_lease)
	SELECT 'on ' || via_lease, 'a', 1, via_lease FROM crabtel.sources;
	SQL

sub routes
{
	my ($database) = @_;

	return $node->safe_psql(
		$database,
		q{SELECT string_agg(route, ', ' ORDER BY route) FROM (
			SELECT format('%s %s>%s', count(*), name, id) FROM (
				SELECT via_lease, via_lease_id FROM crabtel_private.enabled_sources
				UNION ALL SELECT via_lease, via_lease_id FROM crabtel_private.named_processes
				UNION ALL SELECT ssh_jump_lease, jump_lease_id FROM crabtel_private.lease_hosts
			) AS referrers (name, id) WHERE name IS NOT NULL GROUP BY name, id
		  ) AS routes (route)});
}

my $expected = '3 bastion>bastion, 3 ended>, 3 gate>gate-1, 3 web>web-1';
my @tables = map { "--table=crabtel.$_" } qw(leases sandboxes sources);

for my $way ([ 'in parallel', [], '--jobs=3' ], [ 'row by row', ['--column-inserts'], '--jobs=1' ])
{
	my ($name, $options, $jobs) = @$way;

	$node->query('TRUNCATE crabtel.leases, crabtel.sandboxes, crabtel.sources CASCADE');
	system_or_bail(qw(pg_dump --format=custom --data-only),
		@tables, @$options, "--file=$folder/dump", $node->connstr('old'));
	command_ok(
		[
			qw(pg_restore --exit-on-error), $jobs,
			'--dbname=' . $node->connstr('postgres'), "$folder/dump"
		],
		"a dump of 1.0 restores $name");
	is routes('postgres'), $expected, 'with its references bound';
}

run_script(slurp_file((glob 'sql/crabtel--1.0--*.sql sql/updates/crabtel--1.0--*.sql')[0]));
is routes('old'), $expected, 'the update binds them too';

$node->query(
	q{ALTER DATABASE postgres SET row_security = off; ALTER DATABASE postgres SET check_function_bodies = off}
);
is $node->query(
	q{DELETE FROM crabtel.sources; SELECT count(*) FROM crabtel.audit_log WHERE action = 'source.delete'}
  ),
  4, q{the database's owner cannot make a superuser's session pass for a restore};

done_testing;
