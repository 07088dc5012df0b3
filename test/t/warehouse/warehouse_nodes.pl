# Two nodes ship to two shards through crashes, and either answers for the other.
use strict;
use warnings;

use Crabtel::ClickHouse;
use Crabtel::History;
use Crabtel::Portal;
use Crabtel::Shipping;
use PostgreSQL::Test::Utils qw(slurp_file);
use Scalar::Util            qw(looks_like_number);
use Test::More;

my @shards = Crabtel::ClickHouse->cluster(2);
my ($home, $other) = my @nodes =
  map { Crabtel::Portal->launch($_, restart_after_crash => 'on') } qw(home other);
my $start = since_sql();
my $odd = "o'dd\\ \"\xc3\xa9\t\xf0\x9f\xa6\x80') OR 1 --";

sub error_of
{
	my ($node, $sql) = @_;

	return ($node->psql('postgres', $sql, extra_params => ['--set=VERBOSITY=verbose']))[2];
}

# Sums may differ in their last bits.
sub is_near
{
	my ($got, $expected) = @_;

	return $got eq $expected if grep { !looks_like_number($_) } $got, $expected;
	return abs($got - $expected) <= 1e-11 * abs $expected;
}

# The node that has the workspace answers by itself, and the other through the warehouse.
sub is_same_report
{
	my ($call) = @_;
	my $sql = "SELECT * FROM crabtel.$call, fleet => :fleet)" =~ s/\@/$start/gr;
	my $local = $home->query($sql, odd => $odd, fleet => 'false');
	my $fleet = $other->query($sql, odd => $odd, fleet => 'true');
	my ($got, $expected) = map { [ split /[|\n]/, $_, -1 ] } $fleet, $local;
	my $differs = @$got != @$expected || grep { !is_near($got->[$_], $expected->[$_]) } keys @$got;

	is $differs ? $fleet : $local, $local, "$call)";
	return $local;
}

like error_of($home, 'SELECT crabtel.overview(fleet => true)'), qr/there is no warehouse/,
  'a report for the fleet needs a warehouse';

register_warehouse($home, url => $shards[0]->url, cluster => 'fleet');
like wait_for_failure($home), qr/give shard_urls/,
  'tables cannot be made without the shards\' addresses';

my $shard_urls = '{' . join(q{,}, map { $_->url } @shards) . '}';
register_warehouse($home, url => $shards[0]->url, cluster => 'fleet', shard_urls => $shard_urls);
wait_for_shipping($home);
register_warehouse($other, url => $shards[1]->url, cluster => 'fleet');
$_->query('SYSTEM STOP MERGES') for @shards;

# Writes until it is told to stop, or the server goes.
sub start_stream
{
	my ($node) = @_;
	my $workspace = 'stream-' . $node->name;

	return start_sql(
		$node, qq{
		DO \$\$ BEGIN
			WHILE NOT EXISTS (SELECT FROM crabtel.sandboxes WHERE id = 'stop') LOOP
				INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, mem_bytes)
				SELECT clock_timestamp(), '$workspace', 'box-' || box, random() * 1000 FROM generate_series(1, 20) AS box;
				INSERT INTO crabtel.audit_log (workspace_id, action, bytes)
				SELECT '$workspace', 'twin', 3 FROM generate_series(1, 20);
				INSERT INTO crabtel.http_requests (workspace_id, status) VALUES ('$workspace', 200);
				COMMIT;
				PERFORM pg_sleep(0.02);
			END LOOP;
		END \$\$});
}

sub wait_for_progress
{
	my ($node) = @_;
	my $shipped =
	  q{SELECT shipped_rows FROM crabtel.warehouse_status WHERE store = 'http_requests'};

	return $node->wait_for("SELECT ($shipped) > :before + 1", before => $node->query($shipped));
}

subtest 'crashes in mid-stream' => sub {
	my @streams = map { start_stream($_) } @nodes;

	wait_for_progress($_) for @nodes;
	$shards[1]->stop;
	like wait_for_failure($_), qr/127\.0\.0\.1/, $_->name . ' reports the dead shard' for @nodes;

	my $token = $home->add_member('root', 'reader', 'stream-home');
	for my $call ('overview(', q{sandbox_series(sandbox_id => 'box-1', }, 'usage_report(')
	{
		like error_of($home, "SELECT crabtel.${call}workspace_id => 'stream-home', fleet => true)"),
		  qr/08006: the warehouse could not answer(?!.*CONTEXT)/s,
		  "$call) gives no half answer, and does not print its SQL";
	}
	for my $path (
		qw(/observability /usage /usage.csv /sandboxes/box-1 /v1/metrics/overview /v1/metrics/sandbox/box-1)
	  )
	{
		my $response =
		  $home->request(GET => "$path?workspace=stream-home&scope=fleet", token => $token);

		like "$response->{status} $response->{content}",
		  qr/\A503 .*the warehouse could not answer/s,
		  "nor does $path";
	}
	like error_of($other, 'SELECT crabtel.overview(fleet => true)'),
	  qr/08006: the warehouse could not answer/, 'nor a node whose own server is gone';

	$shards[1]->restart->query('SYSTEM STOP MERGES');
	wait_for_progress($_) for @nodes;

	# The postmaster then ends every process, and recovers.
	my $keeper = $home->worker_pid('keeper');
	$home->disconnect;
	kill 'KILL', $keeper;
	like $streams[0]->(), qr/connection/, 'the node crashes';
	$home->poll_query_until('postgres', 'SELECT true');
	$streams[0] = start_stream($home);
	wait_for_progress($home);

	$_->query(q{INSERT INTO crabtel.sandboxes (id) VALUES ('stop')}) for @nodes;
	is $_->(), q{}, 'a writer has met no error' for @streams;
	wait_for_shipping(@nodes);
	is_deeply totals_of($shards[0]), totals_of(@nodes), 'counts and sums are equal';
	cmp_ok $_->query('SELECT count() FROM crabtel.sandbox_metrics_local'), '>', 0,
	  'a shard has its part'
	  for @shards;
};

subtest 'reports' => sub {
	$home->query(slices_sql('acme', all_slices()) . 'CALL crabtel.rollup()');
	$home->query(
		qq{
		SELECT setseed(0.5);
		INSERT INTO crabtel.sandboxes (workspace_id, id, template, vcpus, labels, first_egress_bytes, first_egress_at) VALUES
			(:'odd', :'odd', :'odd', 2, jsonb_build_object(:'odd', :'odd', 'team', 'a'), 77, $start + '10 min'),
			(:'odd', 'plain', 'base', 0.5, '{"team": 5}', NULL, NULL),
			(:'odd', 'unlabelled', NULL, NULL, NULL, NULL, NULL),
			(:'odd', 'idle', 'base', 8, '{"team": "a"}', NULL, NULL);

		-- Uneven times, gaps of minutes and of over an hour, missing figures, and counters that fall.
		INSERT INTO crabtel.sandbox_metrics
			(ts, workspace_id, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes)
		SELECT
			$start + (tick + random()) * interval '37 s', :'odd', sandbox,
			CASE WHEN random() < 0.8 AND sandbox <> 'unlabelled' THEN random() * 400 END,
			CASE WHEN random() < 0.8 THEN random() * 1e11 END, (tick + 900) % 97 * 1000,
			CASE WHEN random() < 0.3 THEN (tick + 900) % 211 * 1e15 END, CASE WHEN tick % 150 = 0 THEN tick + 900 END
		FROM unnest(ARRAY[:'odd', 'plain', 'unlabelled']) AS sandbox, generate_series(-700, 500) AS tick
		WHERE random() < 0.7 AND tick NOT BETWEEN 100 AND 220;

		INSERT INTO crabtel.boot_events (ts, workspace_id, sandbox_id, template, boot_mode, boot_ms)
		SELECT
			$start + random() * interval '4 h', :'odd', (ARRAY[:'odd', 'plain', 'only-booted', NULL])[1 + n % 4],
			(ARRAY[:'odd', 'base', NULL])[1 + n % 3], (ARRAY['cold', 'warm', NULL, '', 'fork'])[1 + n % 5],
			CASE WHEN n % 7 > 0 OR n % 3 = 2 THEN exp(random() * 20 - 8) END
		FROM generate_series(1, 300) AS n;

		INSERT INTO crabtel.http_requests (ts, workspace_id, route, status, duration_ms)
		SELECT $start + random() * interval '4 h', :'odd', '/', (ARRAY[200, 500, NULL])[1 + n % 3], nullif(n % 50, 7) * random()
		FROM generate_series(1, 300) AS n;

		INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct)
		SELECT ts, 'ages', 'box', 1 FROM unnest('{0002-01-01,1969-12-31 23:59:59.5,2150-01-01,9000-01-01}'::timestamptz[]) AS ts;
		INSERT INTO crabtel.http_requests (ts, workspace_id, duration_ms)
		SELECT ts, 'ages', 1 FROM unnest('{0002-01-01,0090-01-01,1969-12-31 23:59:59.5,2150-01-01,9000-01-01}'::timestamptz[]) AS ts},
		odd => $odd);
	wait_for_shipping($home);
	$home->query(q{UPDATE crabtel.sandboxes SET vcpus = 4 WHERE id IN ('plain', 'box-2')});
	wait_for_shipping($home);

	for my $call (
		q{overview('acme', @, @ + '4 h'},
		q{overview(:'odd', @ + '-9 h', @ + '6 h', '50 min'},
		q{overview(:'odd', @ + '61.000001 s', @ + '3 h 7 s', '7 min 0.5 s', @ + '1 year 3 s'},
		q{overview('ages', '-infinity', 'infinity', '40000 days'},
		q{overview('nobody', @, @ + '2 h'},
		q{sandbox_series('acme', 'box-2', @, @ + '4 h', '1 h'},
		q{sandbox_series(:'odd', :'odd', @ + '17 s', @ + '3 h 1 s', '13 s'},
		q{sandbox_series(:'odd', 'unlabelled', '-infinity', 'infinity', '1 day'},
		q{sandbox_series('ages', 'box', '-infinity', 'infinity'},
		q{usage_report('acme', @ + '100 s', @ + '3 h 5 s', 'template'},
		q{usage_report('ages', '-infinity', 'infinity', 'sandbox'},
		q{usage_report(:'odd', '-infinity', 'infinity', 'template'},
		q{usage_report(:'odd', @ + '-7 h', @ + '4 h', 'sandbox'},
		q{usage_report(:'odd', @ + '11 min', @ + '2 h 20 min', 'team'},
		q{usage_report(:'odd', @, 'infinity', :'odd'})
	{
		isnt is_same_report($call), q{}, 'which has rows';
	}
	is_same_report($_)
	  for q{sandbox_series(:'odd', 'idle', @, @ + '4 h'}, q{usage_report('nobody', @, @ + '1 h'},
	  q{overview('acme', @, @}, q{usage_report('acme', 'infinity', 'infinity'},
	  q{sandbox_series('acme', 'box-1', '-infinity', '-infinity'};

	# As after an INSERT that was still under way when it was sent again.
	$shards[0]->query(
		q{INSERT INTO crabtel.sandbox_metrics_local SELECT * FROM crabtel.sandbox_metrics_local});
	$shards[1]
	  ->query(q{INSERT INTO crabtel.http_requests_local SELECT * FROM crabtel.http_requests_local});
	is_same_report(q{overview(:'odd', @, @ + '4 h'});
};

subtest 'a reader' => sub {
	my $token = $other->add_member('ann', 'reader', 'acme');

	for my $call ('overview(', q{sandbox_series(sandbox_id => 'box-1', }, 'usage_report(')
	{
		my $sql =
		  "SET ROLE ann; SELECT count(*) FROM crabtel.${call}since => $start, fleet => true, workspace_id => '%s')";

		cmp_ok $other->query(sprintf $sql, 'acme'), '>', 0, "gets $call) of their workspace";
		like error_of($other, sprintf $sql, 'ages'), qr/42501/, 'and of no other';
	}
	like error_of($other, q{SET ROLE ann; SELECT crabtel_private.ask_warehouse('SELECT 1')}),
	  qr/42501/,
	  'cannot ask the warehouse directly';
	is $other->query('SET ROLE ann; SELECT count(*) FROM crabtel.warehouse_status'), 0,
	  'sees no status';

	my %pages = (
		'/observability' => qr/<svg/,
		'/usage' => qr/>base</,
		'/usage.csv' => qr/^"base",/m,
		'/sandboxes/box-2' => qr/<svg/,
		'/v1/metrics/overview' => qr/"sb_creates"/,
		'/v1/metrics/sandbox/box-2' => qr/"cpu_pct"/);
	for my $path (sort keys %pages)
	{
		my $query = "$path?scope=fleet&range=24h&workspace=";
		my $response = $other->request(GET => "${query}acme", token => $token);

		like $response->{content}, $pages{$path}, "gets $path from the other node";
		like $other->request(GET => "${query}ages", token => $token)->{status}, qr/^40[34]/,
		  'but not for another workspace';
	}
};

subtest 'a shard that has lost a table' => sub {
	$shards[1]->query('DROP TABLE crabtel.boot_events_local');
	$home->query(q{INSERT INTO crabtel.boot_events (boot_ms) VALUES (1)});
	wait_for_shipping(@nodes);
	is_deeply totals_of($shards[0])->{boot_events}, totals_of(@nodes)->{boot_events},
	  'gets it back, with its rows';
};

unlike slurp_file($other->logfile), qr/WARNING|terminated by signal/, 'the log is clean';

done_testing;
