# Every psql dashboard shows real data, and keeps refreshing until it is interrupted.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Sshd;
use Crabtel::Wait;
use File::Basename qw(basename);
use IPC::Run;
use Test::More;

my %shows = (
	boots => qr/python .*? 187 .*? up to 200 ms\s+\|\s+1 \| \S/s,
	commands => qr/make all .*? 1 CPU, 2\.0GiB\s.*? peak_memory_bytes \| \+900%\s+\| c4/s,
	overview => qr/creates .* 1\n/,
	sandbox => qr/memory\s+\|.*\| \d\S*B /,
	timeline => qr/sandbox\.running/,
	usage => qr/python\s+\|\s+1 /,
	fleet => qr/blue-crab .* live/,
	job => qr/straggling .*? 1 -> 0/s,
	nodes => qr/node-1\s+\|\s+7 .*? python\s+\|\s+0 .*? WarmPoolStarved \| pending/s,
	lease => qr/load=\d.* telemetry=/,
	runs => qr/make test .* resources=load=/);

my $node = Crabtel::Cluster->launch('main');
$node->add_lease('box', Crabtel::Sshd->new, slug => 'blue-crab');
$node->query(q{SELECT crabtel.start_run('box', '{make,test}')});
$node->wait_for('SELECT start_snapshot IS NOT NULL FROM crabtel.runs');
$node->query(
	q{SELECT crabtel.ingest('gempba', string_agg(format(
		'{"ts":%1$s000,"workers":[{"worker_id":0,"seq_no":%1$s,"tasks_local_total":%1$s00},'
		'{"worker_id":1,"seq_no":%1$s,"tasks_local_total":1,"edges_out":[{"to":0,"count":1}]}]}',
		tick), E'\n'))
	FROM generate_series(1, 3) AS tick});
$node->query(
	q{INSERT INTO crabtel.sandbox_events (sandbox_id, type, metadata)
	VALUES ('box', 'sandbox.running', '{"template": "python", "boot_ms": 187}')});
$node->query(
	q{SELECT crabtel.ingest('prometheus',
		E'mitos_active_sandboxes 7\nmitos_pool_ready_snapshots{pool="python"} 0\n', source => 'node-1');
	SELECT crabtel.evaluate_alerts(clock_timestamp())});
$node->query(
	q{SELECT crabtel.report_run(jsonb_build_object(
		'run_id', 'run_' || n, 'key', md5(''), 'lease', 'runner', 'command', '{make,all}'::text[], 'method', 'proc',
		'started_at', now() - (9 - n) * interval '1 day' / 2 - interval '1 day', 'wall_seconds', 1, 'exit_code', 0, 'cpu_series', '{1}'::int[],
		'peak_memory_bytes', CASE WHEN n < 4 THEN 1e8 ELSE 1e9 END::bigint, 'labels', jsonb_build_object('commit', 'c' || n)))
	FROM generate_series(1, 5) AS n});
$node->wait_for('SELECT count(*) > 0 FROM crabtel.sandbox_metrics');

for my $file (glob 'contrib/dashboards/*.psql')
{
	my $name = basename($file, '.psql');
	my $pattern = $shows{$name} // die "nothing is expected of $file";
	my ($output, $errors) = (q{}, q{});
	my @psql = (qw(psql -X -v lease=blue-crab -v sandbox=box -d), $node->connstr('postgres'));
	my $psql = IPC::Run::start([ @psql, '-f', $file ], '<', \q{}, '>', \$output, '2>', \$errors);

	wait_until(sub { "$name to refresh:\n$output" },
		sub { $psql->pump_nb; $errors || (() = $output =~ /$pattern/g) >= 2 });
	is($errors, q{}, "the $name dashboard shows data and refreshes");
	$psql->kill_kill;
}

done_testing();
