# Usage is the same here, from a warehouse of two shards, and after a restore, however odd the lives are.
use strict;
use warnings;

use Crabtel::ClickHouse;
use Crabtel::Cluster;
use Crabtel::Shipping;
use PostgreSQL::Test::Utils;
use Test::More;

my @shards = Crabtel::ClickHouse->cluster(2);
my $node = Crabtel::Cluster->launch('main', timezone => 'UTC');
my $start = $node->query(q{SELECT date_trunc('day', now()) - interval '2 days'});

register_warehouse(
	$node,
	url => $shards[0]->url,
	cluster => 'fleet',
	shard_urls => '{' . join(q{,}, map { $_->url } @shards) . '}');

# Events in any order, so that ends and starts are missing.  Some sandboxes have none, and one has very many.
$node->query(<<~'SQL', start => $start);
	SELECT setseed(0.25);
	CREATE TEMP TABLE boxes AS SELECT n, E'b\\\303\251''' || n AS id, :'start'::timestamptz AS start FROM generate_series(1, 30) AS n;
	INSERT INTO crabtel.sandboxes (id, template, vcpus, memory_bytes, labels)
	SELECT id, 't' || n % 2, nullif(n % 4, 0), n << 20, '{"team": "old"}' FROM boxes;
	INSERT INTO crabtel.sandbox_events (ts, sandbox_id, type)
	SELECT
		start + round(random() * 1e7) * interval '1 ms', id,
		(ARRAY['running', 'running', 'paused', 'resumed', 'hibernated', 'woken', 'deleted'])[1 + floor(random() * 7)]
	FROM boxes, generate_series(1, CASE WHEN n = 1 THEN 600 ELSE n % 6 END);
	INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct, mem_bytes, net_tx_bytes)
	SELECT start + tick * interval '50 s', id, tick % 90, tick << 20, tick * n FROM boxes, generate_series(1, 220) AS tick WHERE random() < 0.6;
	SELECT crabtel.describe_sandbox('default', id, start + n * interval '301 s', 8, labels => '{"team": "new"}') FROM boxes WHERE n % 3 = 0;
	DELETE FROM crabtel.sandboxes WHERE template = 't1' AND status = 'deleted';
	INSERT INTO crabtel.prices (meter, unit_price) VALUES ('vcpu_hours', 0.04), ('cpu_hours', 0.02);
	SELECT crabtel.close_period('default', :'start', :'start'::timestamptz + interval '1 hour');
	SELECT crabtel.describe_sandbox('default', id, start, 5) FROM boxes WHERE n = 2;
	SQL
wait_for_shipping($node);

my $range = "'default', timestamptz '$start' + '7 min', timestamptz '$start' + '4 hours'";
my %questions = (
	usage_report => "$range, 'sandbox,team'",
	overview => "$range, '25 min'",
	sandbox_intervals => $range);

# Sums of samples may differ in their last bits.
sub answer
{
	my ($database, $call) = @_;

	return $node->safe_psql($database,
		"SET client_min_messages = error; SELECT * FROM crabtel.$call") =~
	  s/(\d+\.\d{9,})/sprintf '%.9g', $1/ger;
}

for my $report (sort keys %questions)
{
	my $here = answer('postgres', "$report($questions{$report})");

	cmp_ok $here =~ tr/\n//, '>', 8, "$report has rows";
	is answer('postgres', "$report($questions{$report}, fleet => true)"), $here,
	  'and the warehouse gives the same';
}

my $dump = PostgreSQL::Test::Utils::tempdir() . '/dump';

system_or_bail(qw(pg_dump -Fc -f), $dump, $node->connstr('postgres'));
$node->query('CREATE DATABASE restored');
system_or_bail(qw(pg_restore -j 4 -d), $node->connstr('restored'), $dump);
is answer('restored', $_), answer('postgres', $_), 'a restore keeps ' . s/\(.*//r
  for 'sandbox_changes ORDER BY sandbox_changes', "invoice('default', '$start')",
  "usage_report($questions{usage_report})";

done_testing;
