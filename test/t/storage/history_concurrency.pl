# Writers, readers, rollup() and expire() do not wait for each other, and each row counts once.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::History;
use Crabtel::Operator;
use Test::More;

# What should not wait for an open transaction would otherwise wait for ever.
my $node = Crabtel::Cluster->launch('main', lock_timeout => '1min');
my $MAINTAIN = 'CALL crabtel.rollup(); CALL crabtel.expire();';
my @all = all_slices();
my @thirds = map { [ @all[ 8 * $_ .. 8 * $_ + 7 ] ] } 0 .. 2;

$node->query(slices_sql('clean', @all));
my $clean = answers_of($node, 'clean');

sub third
{
	my ($workspace, $which) = @_;

	return slices_sql($workspace, @{ $thirds[$which] });
}

sub ends_clean
{
	my ($workspace) = @_;

	is_deeply answers_of($node, $workspace), $clean, 'the answers are those of a clean load';
	$node->query($MAINTAIN);
	is_deeply answers_of($node, $workspace), $clean, 'also after maintenance';
	return;
}

# Hot chunks, packed chunks, and hourly histograms that are yet to be merged.
sub chunks_of
{
	my ($workspace) = @_;

	return $node->query(
		q{SELECT
			(SELECT count(*) FROM crabtel_private.hot_metrics WHERE workspace_id = :'workspace'),
			(SELECT count(*) FROM crabtel_private.packed_metrics WHERE workspace_id = :'workspace'),
			(SELECT count(*) FROM crabtel_private.tallies WHERE workspace_id = :'workspace' AND NOT is_merged)},
		workspace => $workspace);
}

sub wait_for_waiters
{
	my ($count) = @_;

	$node->wait_for('SELECT count(*) = :count FROM pg_locks WHERE NOT granted', count => $count);
	return;
}

sub expire_all_sql
{
	my ($workspace) = @_;

	return qq{SELECT crabtel.set_retention(name, '1 hour', '$workspace')
		FROM unnest('{sandbox_metrics,sandbox_events,boot_events,http_requests}'::text[]) AS name;};
}

like $clean->{raw}, qr/\A4320\|-?\d+\n117\|117\|39\n/, 'the clean load has every row';

subtest 'twice' => sub {
	my $versions = join ' UNION ALL ',
	  map { "SELECT ctid, xmin FROM crabtel_private.$_" } qw(packed_metrics tallies);

	$node->query(third('twice', $_)) for 0 .. 2;
	like chunks_of('twice'), qr/\A24\|12\|[1-9]/, 'late rows are hot';
	ends_clean('twice');
	is chunks_of('twice'), '0|12|0', 'one chunk is left of each hour';

	my $before = $node->query($versions);
	$node->query($MAINTAIN);
	is $node->query($versions), $before, 'a second run rewrites nothing';
};

subtest 'at once' => sub {
	my $commit = open_transaction($node, 'CALL crabtel.rollup()');

	$node->query(third($_->[0], $_->[1])) for map { ([ 'kept', $_ ], [ 'expired', $_ ]) } 0 .. 2;
	$node->query(expire_all_sql('expired'));
	my @calls = map { start_sql($node, "CALL crabtel.$_()") } qw(rollup expire rollup expire);
	wait_for_waiters(4);
	$commit->();

	is join(q{}, map { $_->() } @calls), q{}, 'all four calls succeed';
	is chunks_of('kept'), '0|12|0', 'what is kept is packed';
	ends_clean('kept');
	is chunks_of('expired'), '0|0|0', 'the rest is gone';
	is answers_of($node, 'expired')->{reports}, $clean->{reports}, 'but not from the reports';
};

subtest 'a writer commits after a rollup' => sub {
	$node->query(third('after', $_)) for 0, 1;
	my $commit = open_transaction($node, third('after', 2) . metrics_sql('after', @all));

	$node->query($MAINTAIN);
	is chunks_of('after'), '0|12|0', 'the rollup does not wait for it';
	$commit->();
	ends_clean('after');
};

subtest 'writers commit during a rollup' => sub {
	$node->query(third('during', 0) . metrics_sql('during', @{ $thirds[0] }));
	my $commit_writer = open_transaction($node, third('during', 1));
	my $commit_rollup = open_transaction($node, $MAINTAIN);

	$commit_writer->();
	$node->query(third('during', 2));
	is_deeply answers_of($node, 'during'), $clean, 'neither they nor readers wait for it';
	$commit_rollup->();
	ends_clean('during');
};

subtest 'a writer commits after its hours have expired' => sub {
	$node->query(slices_sql('overtaken', @all) . expire_all_sql('overtaken'));
	my $commit = open_transaction($node,
		'SET client_min_messages = warning;' . metrics_sql('overtaken', @all));

	$node->query($MAINTAIN);
	$commit->();
	is answers_of($node, 'overtaken')->{reports}, $clean->{reports}, 'its repeats do not count';
	$node->query($MAINTAIN);
	is answers_of($node, 'overtaken')->{reports}, $clean->{reports}, 'nor once they are sealed';
};

subtest 'two bulk loads of the same hours' => sub {
	$node->query(logs_sql('bulk', @all));
	my $commit = open_transaction($node, metrics_sql('bulk', @all[ 0 .. 15 ]));

	$node->query(metrics_sql('bulk', @all[ 8 .. 23 ]));
	$commit->();
	ends_clean('bulk');
	is chunks_of('bulk'), '0|12|0', 'their chunks are merged';
};

subtest 'two first writers of a sandbox' => sub {
	my $commit = open_transaction($node, third('new', 0));

	is start_sql($node, third('new', 1) . third('new', 2))->(), q{}, 'do not wait for each other';
	$commit->();
	ends_clean('new');
};

subtest 'a long read' => sub {
	my $reader = $node->background_psql('postgres');
	my $read = q{SELECT
		(SELECT count(*) FROM crabtel.sandbox_metrics WHERE workspace_id = 'read'),
		(SELECT count(*) FROM crabtel.http_requests WHERE workspace_id = 'read'),
		(SELECT sum(cpu_hours) FROM crabtel.overview('read'))};

	$node->query(third('read', $_)) for 0, 1;
	my $seen = $reader->query_safe("BEGIN ISOLATION LEVEL REPEATABLE READ; $read");
	$node->query(third('read', 2) . expire_all_sql('read') . $MAINTAIN . 'VACUUM');
	like $node->query($read), qr/\A0\|0\|/, 'holds up neither an insert nor retention';
	is $reader->query_safe($read), $seen, 'and still sees what it saw';
	$reader->quit;
};

for my $level ('repeatable read', 'serializable')
{
	subtest "callers in $level" => sub {
		my $set_level = "SET default_transaction_isolation = '$level';";
		my $session = $node->background_psql('postgres', on_error_stop => 0);
		my $state_after = sub {
			my ($meanwhile, $sql) = @_;

			$session->query("BEGIN ISOLATION LEVEL $level; SELECT");
			$node->query($meanwhile);
			return $session->query("$sql;\n\\echo :SQLSTATE\nROLLBACK") =~ s/.*\n//sr;
		};

		$node->query($set_level . third($level, $_)) for 0, 1;
		my $commit = open_transaction($node, 'CALL crabtel.rollup()');
		my $waiter = start_sql($node, $set_level . $MAINTAIN);
		wait_for_waiters(1);
		$commit->();
		is $waiter->(), q{}, 'a CALL that had to wait sees what was done meanwhile';

		$node->query($set_level . third($level, 2));
		is $state_after->($MAINTAIN, 'CALL crabtel.rollup()'), '40001',
		  'in a transaction block that was overtaken, it asks to be run again';
		is $state_after->(metrics_sql($level, 0) . $MAINTAIN, metrics_sql($level, 1)), '00000',
		  'a writer does not mind a rollup';

		my $event = sprintf q{SELECT crabtel.ingest('sandbox_events',
			'{"ts": %d, "sandbox_id": "box", "type": "note"}', 'conflict')}, time;
		is $state_after->($event, $event), '40001', 'a conflict is not taken for a bad record';
		$session->quit;
		ends_clean($level);
	};
}

unlike complaints($node), qr/deadlock|by signal|leak/, 'nothing deadlocks, crashes or leaks';

done_testing;
