# What an operator does to a Crabtel::Cluster, and how they look at its workers.
package Crabtel::Operator;

use strict;
use warnings;

use Exporter                qw(import);
use PostgreSQL::Test::Utils qw(slurp_file);

our @EXPORT =
  qw(change_setting complaints complaints_but_for_locks log_lines open_transaction wait_for_heartbeats
  wait_for_keeper wait_for_workers worker_figure);

# Change a setting by reload, and wait until new sessions have it.
sub change_setting
{
	my ($node, $name, $value) = @_;
	my $before = $node->query('SELECT pg_conf_load_time()');

	$node->query(qq{ALTER SYSTEM SET $name = :'value'; SELECT pg_reload_conf()}, value => $value);
	$node->wait_for(q{SELECT pg_conf_load_time() > :'before'}, before => $before);
	return;
}

# Run SQL in a transaction that stays open; return a sub that commits it.
sub open_transaction
{
	my ($node, $sql) = @_;
	my $session = $node->background_psql('postgres');

	$session->query_safe("BEGIN; $sql");
	return sub { $session->query_safe('COMMIT'); $session->quit };
}

sub wait_for_workers
{
	my ($node, $state) = @_;

	$node->wait_for(q{SELECT bool_and(state = :'state') FROM crabtel.workers}, state => $state);
	return;
}

# Wait until every worker has gone round its loop for a while, to show what does not happen.
sub wait_for_heartbeats
{
	my ($node) = @_;

	$node->wait_for(
		q{SELECT every(coalesce(heartbeat_at > :'now'::timestamptz + '1.5 s', false))
		  FROM crabtel.workers},
		now => $node->query('SELECT now()'));
	return;
}

# Wait until the keeper has begun and ended a task after this call.
sub wait_for_keeper
{
	my ($node, $task) = @_;

	$node->wait_for(
		q{SELECT last_run_by = 'keeper' AND last_run_at > :'now'
		  FROM crabtel.maintenance WHERE task = :'task'},
		task => $task,
		now => $node->query('SELECT now()')) for 1, 2;
	return;
}

# A column of crabtel.workers.
sub worker_figure
{
	my ($node, $worker, $column) = @_;

	return $node->query(qq{SELECT $column FROM crabtel.workers WHERE name = :'name'},
		name => $worker);
}

# The lines of the server's log that match.
sub log_lines
{
	my ($node, $pattern) = @_;

	return grep { /$pattern/ } split /\n/, slurp_file($node->logfile);
}

# What the server's log holds of warnings, errors and crashes, as one string.
sub complaints
{
	my ($node) = @_;

	return join "\n",
	  grep { !/due to administrator command|the database system is/ }
	  log_lines($node, qr/\b(?:WARNING|ERROR|FATAL|PANIC):|by signal|crabtel \w+: error/);
}

# For a test that locks or drops our tables, which the workers rightly give way to.
sub complaints_but_for_locks
{
	my ($node) = @_;

	return join "\n", grep { !/due to lock timeout/ } split /\n/, complaints($node);
}

1;
