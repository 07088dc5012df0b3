# Scraping a real node_exporter, rates that agree with a real Prometheus, and upkeep beside writers.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakePlatform;
use Crabtel::History qw(start_sql);
use Crabtel::NodeExporter;
use Crabtel::Operator;
use Crabtel::Prometheus;
use List::Util              qw(max);
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my $node = Crabtel::Cluster->launch('main', lock_timeout => '1min');

# Half an hour around the edge of a closed hour, in Unix seconds.
my $START = 3600 * (int(time / 3600) - 3) - 900;
my $END = $START + 1800;
my @BOUNDS = qw(0.005 0.1 1 2.5 +Inf);

# Uneven scrapes of a process that begins late, has gaps, restarts, idles and ends early.  Its buckets
# stay far from zero, near which Prometheus 2.42 and 2.53 extrapolate differently after a gap.
sub seeded_lines
{
	my ($labels) = @_;
	my ($total, @counts) = (rand() < 0.5 ? 0 : rand 1e6, (1000) x @BOUNDS);
	my ($ts, $end) = ($START + rand 400, $END - rand 400);
	my @lines;

	while (($ts += rand() < 0.05 ? rand 200 : 14 + rand 2) < $end)
	{
		$total = 0 if rand() < 0.06;
		for (1 .. (rand() < 0.5 ? 0 : rand 9))
		{
			$total += rand 10;
			$counts[$_]++ for int(rand @BOUNDS) .. $#BOUNDS;
		}

		# An eighth of a second is exact both as a double and in milliseconds.
		my $time = int(8 * $ts) / 8;
		push @lines, "work_total{$labels} $total $time\n",
		  map { qq(wait_bucket{$labels,le="$BOUNDS[$_]"} $counts[$_] $time\n) } 0 .. $#BOUNDS;
	}
	return @lines;
}

# What differs between an expression of Prometheus and a call of ours, at each step.
sub differences
{
	my ($prometheus, $expression, $column, $call) = @_;
	my %steps = (start => $START, end => $END, step => 25);
	my %ours = split /[|\n]/, $node->query(
		qq{SELECT concat(labels ->> 'pool', labels ->> 'id', '\@', extract(epoch FROM ts)::bigint),
			coalesce($column, 'NaN')
		FROM crabtel.$call, until => to_timestamp(:end), since => to_timestamp(:start), step => :'step')},
		%steps);
	my %theirs;

	for my $series ($prometheus->ask(query_range => query => $expression, %steps))
	{
		my $name = join q{}, map { $_ // () } @{ $series->{metric} }{qw(pool id)};
		$theirs{"$name\@$_->[0]"} = $_->[1] for @{ $series->{values} };
	}
	return 'too few answers' if keys %theirs < 50;

	my %all = (%ours, %theirs);
	return map { "$_: ours " . ($ours{$_} // 'none') . ', theirs ' . ($theirs{$_} // 'none') }
	  grep { !agree($ours{$_}, $theirs{$_}) } sort keys %all;
}

sub agree
{
	my ($ours, $theirs) = @_;

	return 0 if !defined $ours || !defined $theirs;
	return $ours eq $theirs || abs($ours - $theirs) <= 1e-9 * max(abs $ours, abs $theirs);
}

sub ingest_sql
{
	my ($workspace, $value, $seconds) = @_;

	return "SELECT crabtel.ingest('prometheus', 'm $value ${seconds}000', '$workspace');";
}

sub values_in
{
	my ($workspace) = @_;

	return $node->query(
		q{SELECT string_agg(value::text, ' ' ORDER BY ts) FROM crabtel.metric_samples
		  WHERE workspace_id = :'workspace'}, workspace => $workspace);
}

subtest 'node_exporter' => sub {
	my $exporter = Crabtel::NodeExporter->new(collectors => [qw(cpu loadavg meminfo uname)]);
	my $series = () = $exporter->request(GET => '/metrics') =~ /^\w/mg;
	my $per_scrape =
	  q{SELECT DISTINCT count(*) FROM crabtel.metric_samples WHERE source = :'source' GROUP BY ts};
	my $latest = q{SELECT value FROM crabtel.metric_value(:'name', source => 'box')};

	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, poll_interval, options) VALUES
			('box', 'prometheus', :'url', '100 ms', '{}'),
			('capped', 'prometheus', :'url', '100 ms', '{"series_limit": 10}'),
			('page', 'prometheus', :'url' || '/index.html', '100 ms', '{}')},
		url => 'http://127.0.0.1:' . $exporter->port);
	$node->wait_for(
		q{SELECT count(*) FILTER (WHERE source = 'box') > 1 AND count(DISTINCT source) = 3
		  FROM crabtel.metric_samples WHERE name = 'up'});

	is $node->query($per_scrape, source => 'box'), $series + 2,
	  'each scrape has every series, with up and its duration';
	is $node->query($latest, name => 'node_memory_MemTotal_bytes'),
	  1024 * (slurp_file('/proc/meminfo') =~ /MemTotal:\s+(\d+)/)[0],
	  'a value is that of this machine';
	is $node->query(
		q{SELECT source, min(value), max(value) FROM crabtel.metric_samples WHERE name = 'up' GROUP BY 1 ORDER BY 1}
	  ),
	  "box|1|1\ncapped|1|1\npage|0|0", 'a target is up unless nothing in its answer can be read';
	is $node->query($per_scrape, source => 'capped'), 12, 'series_limit keeps the first series';
	like $node->wait_for(q{SELECT last_error FROM crabtel.source_status WHERE name = 'capped'}),
	  qr/series_limit of 10 is reached/, 'and the status says so';

	$exporter->stop;
	ok $node->wait_for("SELECT ($latest) = 0", name => 'up'), 'up goes to 0 when the target ends';
	is $node->query($latest, name => 'node_load1'), q{}, 'and its series have no present value';
	$node->query('DELETE FROM crabtel.sources');
};

subtest 'agreement with Prometheus' => sub {
	srand 6;
	my $text = join q{}, (map { seeded_lines(sprintf 'pool="p%d",id="%d"', $_ % 2, $_) } 1 .. 6),
	  "# EOF\n";
	my $prometheus = Crabtel::Prometheus->new(history => $text);
	my @cases = (
		[ 'rate(work_total[5m])', rate => q{metric_rate('work_total'} ],
		[ 'rate(work_total[40s])', rate => q{metric_rate('work_total', '40 s'} ],
		[ 'increase(work_total[1h])', increase => q{metric_rate('work_total', '1 hour'} ],
		[
			'work_total{pool="p1"}',
			value => q[metric_value('work_total', matching => '{"pool": "p1"}']
		],
		(   map {
				[
					"histogram_quantile($_, rate(wait_bucket[1m]))",
					value => "metric_quantile($_, 'wait', '1 min'"
				]
			} 0,
			0.5,
			1),
		[
			'histogram_quantile(0.7, sum by (le, pool) (rate(wait_bucket[5m])))',
			value => q[metric_quantile(0.7, 'wait', group_by => '{pool}']
		]);

	$node->query(q{SELECT crabtel.ingest('prometheus', :'text')}, text => $text);
	is_deeply [ differences($prometheus, @{ $cases[0] }) ], [], 'before rollup()';
	$node->query('CALL crabtel.rollup()');
	is_deeply [ differences($prometheus, @$_) ], [], $_->[0] for @cases;
	$prometheus->stop;
};

subtest 'a target that has an "up" of its own' => sub {
	my $target = Crabtel::FakePlatform->new;

	$target->answer('/metrics', qq(up 0\nup{job="other"} 0\n));
	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location) VALUES ('federation', 'prometheus', :'url')},
		url => $target->url('/metrics'));
	$node->wait_for(q{SELECT count(*) > 0 FROM crabtel.metric_samples WHERE source = 'federation'});
	is $node->query(
		q{SELECT DISTINCT labels, value FROM crabtel.metric_samples WHERE source = 'federation' AND name = 'up' ORDER BY 2}
	  ),
	  qq({"job": "other"}|0\n{}|1), 'does not speak for the source';
};

subtest 'a writer that commits after rollup()' => sub {
	$node->query(ingest_sql('slow', 1, $START));
	my $commit = open_transaction($node, ingest_sql('slow', 2, $START + 1));

	$node->query('CALL crabtel.rollup()');
	$commit->();
	is values_in('slow'), '1 2', 'still has its layout';
};

subtest 'a writer during rollup()' => sub {
	$node->query(ingest_sql('during', 1, $START));
	my $commit = open_transaction($node, 'CALL crabtel.rollup()');

	$node->query(ingest_sql('during', 2, $START + 1) . ingest_sql('during', 3, $START));
	$commit->();
	is values_in('during'), '1 2', 'brings its own layout, and does not replace a sample';
};

subtest 'writers and rollup() at full speed' => sub {
	my @writers = map {
		start_sql(
			$node, qq{DO \$\$ BEGIN FOR n IN $_..300 BY 2 LOOP
				PERFORM crabtel.ingest('prometheus', format('m %s %s', n, ${START}000 + n), 'race');
				COMMIT;
				IF n % 7 = 0 THEN CALL crabtel.rollup(); END IF;
			END LOOP; END \$\$})
	} 1, 2;

	is join(q{}, map { $_->() } @writers), q{}, 'all succeed';
	is values_in('race'), "@{[ 1 .. 300 ]}", 'and nothing is lost';
};

subtest 'a scrape that expire() has to leave' => sub {
	$node->query(ingest_sql('old', 1, 1));
	my $commit = open_transaction($node,
		q{SELECT FROM crabtel_private.scrapes WHERE workspace_id = 'old' FOR SHARE});

	$node->query('CALL crabtel.expire()');
	$commit->();
	is values_in('old'), '1', 'keeps its layout';
};

$node->query(q{CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0});
is $node->safe_psql('latin', <<~'SQL'), "1|1\nt", 'a label must fit the database\'s encoding';
	SET client_min_messages = error;
	SET log_min_messages = error;
	CREATE EXTENSION crabtel;
	SELECT * FROM crabtel.ingest('prometheus', 'm{k="\303\251"} 1\012m{k="\342\202\254"} 2'::bytea);
	SELECT labels ->> 'k' = chr(233) FROM crabtel.metric_samples;
	SQL

is complaints($node), q{}, 'the log has no complaint';

done_testing;
