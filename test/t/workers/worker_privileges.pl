# Those who are no superuser or admin cannot steer the workers.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $node = Crabtel::Cluster->launch('main');

subtest 'a writer registers a host' => sub {
	my $target = Crabtel::SilentListener->new;
	my %lease = $target->lease_columns;
	my $columns = join ', ', keys %lease;
	my $values = join ', ', map { "'$_'" } values %lease;
	my %attempts = (
		INSERT => "INSERT INTO crabtel.leases (id, $columns) VALUES ('new', $values)",
		UPDATE => "UPDATE crabtel.leases SET ($columns) = ($values) WHERE id = 'plain'",
		'ON CONFLICT' => "INSERT INTO crabtel.leases (id) VALUES ('plain')
			ON CONFLICT (id) DO UPDATE SET ($columns) = ($values)",
		MERGE => "MERGE INTO crabtel.leases USING (SELECT) AS one ON id = 'plain'
			WHEN MATCHED THEN UPDATE SET ($columns) = ($values)",
		'a new port' => "UPDATE crabtel.leases SET ssh_port = $lease{ssh_port} WHERE id = 'box'",
		'waking a lease' => "UPDATE crabtel.leases SET state = 'active' WHERE id = 'released'",
		'a new target' => "UPDATE crabtel.leases SET target = 'linux' WHERE id = 'windows'");

	$node->query(
		q{CREATE ROLE writer IN ROLE crabtel_writer;
		  SELECT crabtel.grant_workspace('default', 'writer')});
	$node->add_lease('box', $sshd);
	$node->add_lease('plain', undef);
	$node->add_lease('released', $target, state => 'released');
	$node->add_lease('windows', $target, target => 'windows');

	for my $way (sort keys %attempts)
	{
		my (undef, undef, $error) = $node->psql('postgres', "SET ROLE writer; $attempts{$way}");
		like $error, qr/permission denied to set up SSH/, "$way is denied";
	}

	# Once a later lease is sampled, the sampler has read all that came before.
	$node->add_lease('later', $sshd);
	$node->wait_for_samples('later', 2);
	is $target->connection_count, 0, 'nothing is contacted';

	$node->query($attempts{INSERT});
	ok wait_until('a connection', sub { $target->connection_count }), 'as it is for an admin';
};

subtest 'the owner of the database sets traps' => sub {
	my %traps = (
		role => 'owner',
		search_path => 'trap, pg_catalog',
		default_transaction_read_only => 'on',
		default_transaction_isolation => 'serializable',
		standard_conforming_strings => 'off',
		exit_on_error => 'on',
		row_security => 'off',
		statement_timeout => 1,
		lock_timeout => '0',
		debug_print_plan => 'on',
		DateStyle => 'German',
		'plpgsql.extra_errors' => q{'all'});

	$node->query(
		q{CREATE ROLE owner;
		  ALTER DATABASE postgres OWNER TO owner;
		  GRANT USAGE ON SCHEMA crabtel TO owner;
		  SET ROLE owner;
		  CREATE SCHEMA trap;
		  CREATE FUNCTION trap.equal(text, text) RETURNS boolean LANGUAGE plpgsql
			AS $$BEGIN RAISE 'trap sprung'; END$$;
		  CREATE OPERATOR trap.= (LEFTARG = text, RIGHTARG = text, FUNCTION = trap.equal);
		  CREATE FUNCTION trap.unnest(crabtel.lease_samples[]) RETURNS SETOF record
			LANGUAGE plpgsql AS $$BEGIN RAISE 'trap sprung'; END$$});

	# The test's own sessions step round the traps.
	local $ENV{PGOPTIONS} = join q{ }, map { "-c $_" } qw(role=none search_path=pg_catalog
	  default_transaction_read_only=off
	  standard_conforming_strings=on exit_on_error=off statement_timeout=0 debug_print_plan=off
	  DateStyle=ISO plpgsql.extra_errors=none);

	# The DO block loads PL/pgSQL, whose settings only a superuser may name before that.
	$node->query("DO 'BEGIN END'; SET ROLE owner; ALTER DATABASE postgres SET $_ = $traps{$_}")
	  for sort keys %traps;
	$node->restart;

	$node->add_lease('unpinned', $sshd, ssh_host_key => undef);
	my $run = $node->query(q{SELECT crabtel.start_run('unpinned')});
	ok $node->wait_for(q{SELECT start_snapshot FROM crabtel.runs WHERE id = :'run'}, run => $run),
	  'leases and runs are sampled';
	is $node->wait_for(q{SELECT ssh_host_key FROM crabtel.leases WHERE id = 'unpinned'}),
	  $sshd->host_key, 'host keys are recorded';

	my $commit = open_transaction($node, 'LOCK crabtel.lease_samples');
	$node->wait_for(q{SELECT errors > 0 FROM crabtel.workers WHERE name = 'sampler'});
	$commit->();
	is $node->query('SELECT max(starts) FROM crabtel.workers'), 1, 'an error ends no worker';
	is scalar log_lines($node, qr/trap sprung|LOG:  plan:/), 0, 'no trap was sprung';
};

done_testing;
