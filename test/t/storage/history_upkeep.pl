# History over time: the keeper, odd dates, a month of neglect, listeners and a standby.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::History;
use Crabtel::Operator;
use Crabtel::Wait;
use Cwd qw(abs_path);
use PostgreSQL::Test::Utils;
use Test::More;

my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $node = Crabtel::Cluster->launch('main', 'crabtel.log_dirs' => $folder);
my $RUN_BY = q{SELECT string_agg(last_run_by, ' ' ORDER BY task) FROM crabtel.maintenance};

sub count_of
{
	my ($table, $workspace) = @_;

	return $node->query("SELECT count(*) FROM $table WHERE workspace_id = '$workspace'");
}

subtest 'rows dated far back and far ahead' => sub {
	$node->query(<<~'SQL');
		CREATE TEMP TABLE odd (ts) AS VALUES
			(timestamptz '0001-01-01 00:00Z'), ('1970-01-01 00:00Z'), (now() - interval '1 year'),
			(now() + interval '20 years'), ('9999-12-31 23:59:59.999999Z');
		INSERT INTO crabtel.sandbox_metrics SELECT ts, 'odd', 'box', 1 FROM odd;
		INSERT INTO crabtel.http_requests (ts, workspace_id, status) SELECT ts, 'odd', 200 FROM odd;
		INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type)
		SELECT ts, 'odd', 'box', 'vm.died' FROM odd;
		SQL
	my @stores = map { "crabtel.$_" } qw(sandbox_metrics http_requests sandbox_events);

	is count_of($_, 'odd'), 5, "$_ stores them" for @stores;
	$node->query('CALL crabtel.rollup(); CALL crabtel.expire()');
	is count_of($_, 'odd'), 2, "$_ keeps those ahead" for @stores;
	is count_of('crabtel_private.sealed_metrics', 'odd'), 1, 'only last year keeps its rollup';
};

subtest 'a month without maintenance' => sub {
	my $usage = q{SET extra_float_digits = -4;
		SELECT * FROM crabtel.overview('month', :'now'::timestamptz - '960 h'::interval, :'now', '1 day')};
	my $now = $node->query('SELECT now()');

	# Two passes leave a hot chunk in each hour, which is more than one step packs.
	$node->query(<<~'SQL', now => $now, shift => $_) for '2 h', '2 h 1 us';
		CREATE TEMP TABLE hours AS
		SELECT :'now'::timestamptz - age * interval '1 h' - interval :'shift' AS ts
		FROM generate_series(1, 750) AS age;
		INSERT INTO crabtel.sandbox_metrics SELECT ts, 'month', 'box', 50, 1 << 30 FROM hours;
		INSERT INTO crabtel.http_requests (ts, workspace_id, status) SELECT ts, 'month', 500 FROM hours;
		SQL
	$node->query(
		q{SELECT crabtel.set_retention('sandbox_metrics', '7 days', 'month');
		  UPDATE crabtel_private.maintenance SET last_run_at = now() - interval '31 days'});
	my $before = $node->query($usage, now => $now);
	$node->wait_for(q{SELECT every(state = 'running') FROM crabtel.workers});
	is $node->query('SELECT item FROM crabtel.doctor() WHERE NOT ok ORDER BY 1'), "expire\nrollup",
	  'doctor() points it out';

	change_setting($node, 'crabtel.maintenance_interval', '200ms');
	wait_for_keeper($node, 'expire');
	is $node->query($RUN_BY), 'keeper keeper', 'the keeper runs both tasks';
	is count_of('crabtel_private.hot_metrics', 'month'), 0, 'every hour is packed';
	is $node->query(
		q{SELECT
			(SELECT now() - min(ts) BETWEEN '6 days' AND '8 days'
			 FROM crabtel.sandbox_metrics WHERE workspace_id = 'month'),
			(SELECT now() - min(ts) BETWEEN '29 days' AND '30 days 1 hour'
			 FROM crabtel.http_requests WHERE workspace_id = 'month')}),
	  't|t', 'each store is back within its retention';
	is $node->query($usage, now => $now), $before, 'the reports have lost nothing';
	is $node->query('SELECT item FROM crabtel.doctor() WHERE NOT ok'), q{}, 'doctor() is content';
};

subtest 'someone else calls rollup()' => sub {

	# Dated ahead, the call stays recent.  A run that the keeper had begun may still end after it.
	wait_until(
		'the keeper to step back',
		sub {
			$node->query(
				q{BEGIN;
				  CALL crabtel.rollup();
				  UPDATE crabtel_private.maintenance SET last_run_at = now() + '1 day' WHERE task = 'rollup';
				  COMMIT});
			wait_for_keeper($node, 'expire');
			return $node->query($RUN_BY) eq 'keeper CALL';
		});
	wait_for_keeper($node, 'expire');
	is $node->query($RUN_BY), 'keeper CALL', 'the keeper leaves that task alone';

	$node->query('CALL crabtel.rollup()');
	wait_for_keeper($node, 'rollup');
	pass 'it takes over when the calls end';
};

subtest 'a call stays open' => sub {
	my $commit = open_transaction($node, 'CALL crabtel.expire()');

	wait_for_heartbeats($node);
	is worker_figure($node, 'keeper', 'errors'), 0, 'the keeper does not queue behind it';
	$commit->();
	wait_for_keeper($node, 'expire');
	change_setting($node, 'crabtel.maintenance_interval', 0);
};

subtest 'a source brings rows that are past retention' => sub {
	my %fields = (sandbox_metrics => '"cpu_pct":1', http_requests => '"status":200');

	for my $kind (sort keys %fields)
	{
		append_to_file(
			"$folder/$kind",
			sprintf qq({"ts":%d,"sandbox_id":"box",$fields{$kind}}\n),
			time - $_ * 86_400) for 1, 60, 100;
		$node->query(
			q{INSERT INTO crabtel.sources (name, kind, location) VALUES (:'kind', :'kind', :'path')},
			kind => $kind,
			path => "$folder/$kind");
	}
	$node->wait_for('SELECT sum(accepted) = 6 FROM crabtel.source_status');
	is $node->query('SELECT name, past_retention FROM crabtel.source_status ORDER BY name'),
	  "http_requests|2\nsandbox_metrics|1", 'source_status counts them';
};

subtest 'listeners' => sub {
	my (%sessions, %channels);
	my $event = q{INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type)
		VALUES (now(), :'workspace', 'box', 'note');};
	my $heard_by = sub {
		my ($workspace) = @_;
		my $output = wait_until('a notification',
			sub { $sessions{$workspace}->query_safe('SELECT WHERE false') });

		return [ $output =~ /notification (.*) received/g ];
	};

	for my $workspace (qw(a b))
	{
		$node->query(
			"CREATE ROLE $workspace IN ROLE crabtel_reader;
			SELECT crabtel.grant_workspace('$workspace', '$workspace')");
		$sessions{$workspace} = $node->background_psql('postgres');
		$channels{$workspace} = $sessions{$workspace}
		  ->query_safe("SET ROLE $workspace; SELECT crabtel.listen_to_events('$workspace')");
	}

	# Notifications come in the order of their commits, so a stray one would be first.
	$node->query("BEGIN; $event ROLLBACK", workspace => 'b');
	for my $workspace (qw(a b a))
	{
		$node->query($event, workspace => $workspace);
		is_deeply $heard_by->($workspace), [qq{"$channels{$workspace}"}],
		  "$workspace hears of its own event alone, and with no payload";
	}
	isnt $channels{a}, $channels{b}, 'each workspace has its channel';
	$_->quit for values %sessions;

	$node->psql(
		'postgres',
		q{SET ROLE a; SELECT crabtel.listen_to_events('b')},
		stderr => \my $refusal);
	like $refusal, qr/ERROR: .*workspace "b"/, q{nobody learns another's channel};
};

subtest 'a standby' => sub {
	my $standby = Crabtel::Cluster->new('standby');

	$node->backup('base');
	$standby->init_from_backup($node, 'base', has_streaming => 1);
	$standby->start;

	$node->query(slices_sql('copied', grep { $_ % 2 } all_slices()));
	$node->query(slices_sql('copied', grep { !($_ % 2) } all_slices()));
	for my $stage (
		[ hot => 'SELECT' ],
		[ packed => 'CALL crabtel.rollup()' ],
		[
			sealed => q{SELECT crabtel.set_retention('sandbox_metrics', '1 hour', 'copied');
				CALL crabtel.expire()}
		])
	{
		$node->query($stage->[1]);
		$node->wait_for_catchup($standby);
		is_deeply answers_of($standby, 'copied'), answers_of($node, 'copied'),
		  "it answers alike from $stage->[0] hours";
	}
	like $standby->query(
		q{SELECT what FROM crabtel.timeline('copied', 'box-1', now() - '1 day'::interval)}),
	  qr/vm\.died/, 'it has timelines';

	for my $task (qw(rollup expire))
	{
		$standby->psql('postgres', "CALL crabtel.$task()", stderr => \my $refusal);
		like $refusal, qr/cannot execute $task\(\) in a read-only transaction/,
		  "it refuses $task()";
	}
};

done_testing;
