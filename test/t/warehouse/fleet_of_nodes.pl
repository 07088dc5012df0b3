# contrib/fleet-of-nodes.sql with two nodes: who sees what, and a node that does not answer.
use strict;
use warnings;

use Crabtel::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $MISSING = 'west|-|error: node not listed';
my $LISTING = 'SELECT node, lease, pills FROM crabtel_nodes.fleet';

my ($east, $west) =
  map { Crabtel::Cluster->launch($_, cluster_name => $_, max_prepared_transactions => 1) }
  qw(east west);

sub install_recipe
{
	$east->safe_psql('postgres', '\i contrib/fleet-of-nodes.sql');
	return;
}

sub add_west
{
	my ($timeout) = @_;

	$east->query(
		q{CALL crabtel_nodes.add_node('west', :'host', :port, timeout_seconds => :timeout);
		CREATE USER MAPPING FOR CURRENT_USER SERVER west},
		host => $west->host,
		port => $west->port,
		timeout => $timeout);
	return;
}

# Returns the output and the messages.
sub as_role
{
	my ($role, $sql) = @_;
	my (undef, @outcome) = $east->psql('postgres', "SET ROLE $role; $sql");

	return @outcome;
}

sub is_west_missing
{
	my ($role, $reason, $name) = @_;
	my ($rows, $messages) = as_role($role, $LISTING);

	like $rows, qr/\A\Q$MISSING\E\neast\|east-red\|/, "$name: its row comes first, then the others";
	like $messages, qr/WARNING: +the leases of node "west" are missing: .*$reason/, "$name: why";
	return;
}

sub is_ended_by_caller
{
	my ($obstacle) = @_;
	my (undef, $messages) = as_role('NONE', "SET statement_timeout = '200ms'; $LISTING");

	like $messages, qr/ERROR: +canceling statement/,
	  "the caller's timeout ends a listing that waits for $obstacle";
	return;
}

for my $node ($east, $west)
{
	$node->query(
		q{CREATE ROLE alice LOGIN PASSWORD 'secret' IN ROLE crabtel_reader;
		CREATE ROLE stranger;
		SELECT crabtel.grant_workspace('red', 'alice');
		INSERT INTO crabtel.leases (id, workspace_id)
		VALUES (:'node' || '-red', 'red'), (:'node' || '-white', 'white')},
		node => $node->name);
}
$west->query(
	q{SELECT crabtel.record_sample('west-red', jsonb_build_object(
		'capturedAt', now(), 'load1', 0.5, 'memoryPercent', 40))});
unlink $west->data_dir . '/pg_hba.conf';
$west->append_conf('pg_hba.conf', "local all alice scram-sha-256\nlocal all all trust");
$west->reload;

install_recipe();
is $east->query($LISTING), "east|east-red|no signal\neast|east-white|no signal",
  'with no node added, the listing is this one';

add_west(180);
install_recipe();
is $east->query('TABLE crabtel_nodes.fleet'),
  join("\n",
	map { $_->query(q{SELECT :'node', * FROM crabtel.fleet}, node => $_->name) } $east, $west),
  'an added node is listed as it lists itself, also after the recipe is run again';

is_west_missing('alice', qr/user mapping not found/, 'a reader without a mapping');
as_role('alice',
	q{CREATE USER MAPPING FOR alice SERVER west OPTIONS (user 'alice', password 'no')});
is_west_missing('alice', qr/password authentication failed/, 'a wrong password');
as_role('alice', q{ALTER USER MAPPING FOR alice SERVER west OPTIONS (SET password 'secret')});
is_deeply [ as_role('alice', $LISTING) ], [ "east|east-red|no signal\nwest|west-red|live", q{} ],
  'a reader sees only her workspaces, on each node';

like((as_role('stranger', $LISTING))[1], qr/permission denied/, 'others see nothing');
like(
	(as_role('alice', q{CALL crabtel_nodes.add_node('north', '/nonexistent')}))[1],
	qr/permission denied/,
	'a reader adds no node');
like(
	(as_role('NONE', q{CALL crabtel_nodes.add_node('north', '/nonexistent', 1, 'x', 0)}))[1],
	qr/a timeout of 2 to 3600/,
	'a node cannot be without a timeout');

$west->query(q{BEGIN; ALTER VIEW crabtel.fleet OWNER TO alice; PREPARE TRANSACTION 'lock'});
is_ended_by_caller('a lock');

$east->query('SET client_min_messages = warning; DROP SERVER west CASCADE');
unlike $east->query($LISTING), qr/west/, 'a dropped node is gone';

add_west(2);
is_west_missing('NONE', qr/timeout/, 'a node that is stuck on a lock');

my ($postmaster) = slurp_file($west->data_dir . '/postmaster.pid') =~ /(\d+)/;
kill STOP => $postmaster;

# From 16 on, postgres_fdw can be interrupted while it connects, but ignores connect_timeout.
if ($east->pg_version >= 16)
{
	is_ended_by_caller('a frozen node');
}
else
{
	is_west_missing('NONE', qr/timeout expired/, 'a frozen node');
}
kill CONT => $postmaster;

$west->stop;
is_west_missing('NONE', qr/could not connect/, 'a stopped node');

$east->query('DROP EXTENSION crabtel; CREATE EXTENSION crabtel');
is $east->query(q{SELECT to_regclass('crabtel_nodes.fleet')}), 'crabtel_nodes.fleet',
  'the recipe does not depend on the extension';

done_testing;
