# A month's invoice for a million short-lived sandboxes, beside the same sum over ClickHouse's events.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::ClickHouse;
use Crabtel::Cluster;
use Cwd qw(abs_path);
use PostgreSQL::Test::Utils;
use Test::More;

my $SANDBOXES = $ENV{SANDBOXES} // 1_000_000;
my $SINCE = (int(time / 86_400) - 32) * 86_400;
my $UNTIL = $SINCE + 31 * 86_400;

my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $node = Crabtel::Cluster->launch(
	'invoice',
	'crabtel.log_dirs' => $folder,
	max_wal_size => '4GB',
	shared_buffers => '512MB');
my $clickhouse = Crabtel::ClickHouse->new(files => $folder);

# The median life is 30 s, and one in ten pauses once.
$node->query(<<~"SQL");
	SELECT setseed(0.5);
	COPY (
		SELECT json_build_object(
			'ts', to_timestamp(ms / 1000.0), 'ms', ms, 'sandbox_id', md5(number::text), 'type', type,
			'metadata', json_build_object('template', template), 'template', template
		)
		FROM (
			SELECT
				number, (($SINCE + random() * 30 * 86400) * 1000)::bigint AS start, random() < 0.1 AS pauses,
				1000 + (30000 * exp(6 * (random() - 0.5)))::bigint AS length, 'template-' || number % 5 AS template
			FROM generate_series(1, $SANDBOXES) AS number
		) AS lives, LATERAL (VALUES
			(true, start, 'sandbox.running'), (pauses, start + length / 3, 'sandbox.paused'),
			(pauses, start + length / 2, 'sandbox.resumed'), (true, start + length, 'sandbox.deleted')
		) AS events (happens, ms, type)
		WHERE happens
		ORDER BY ms
	) TO '$folder/events.jsonl'
	SQL

report_machine();
$node->query(<<~"SQL");
	SELECT crabtel.ingest_file('sandbox_events', '$folder/events.jsonl');
	INSERT INTO crabtel.prices (meter, unit_price) VALUES ('sandbox_hours', 0.04);
	VACUUM crabtel_private.sandbox_ledgers;
	SQL
$clickhouse->query(<<~'SQL');
	CREATE TABLE events (ts DateTime, ms Int64, sandbox_id String, type String, template String)
	ENGINE = MergeTree PARTITION BY toYYYYMM(ts) ORDER BY (sandbox_id, ms)
	SQL
$clickhouse->query(<<~'SQL');
	INSERT INTO events SELECT toDateTime(intDiv(ms, 1000)), *
	FROM file('events.jsonl', 'JSONEachRow', 'ms Int64, sandbox_id String, type String, template String')
	SETTINGS input_format_skip_unknown_fields = 1
	SQL

# ClickHouse orders each sandbox's events, and adds up the times from a start or a resumption to the next event.
my %invoices = (
	crabtel => sub {
		$node->query(
			"SELECT quantity FROM crabtel.invoice('default', to_timestamp($SINCE), to_timestamp($UNTIL))"
		);
	},
	ClickHouse => sub {
		$clickhouse->query(<<~"SQL");
			SELECT sum(ran) / 3600000
			FROM (
				SELECT any(template) AS key, arraySum(
					(event, next) -> if(event.2, greatest(least(next.1, ${UNTIL}000) - greatest(event.1, ${SINCE}000), 0), 0),
					arrayPopBack(arraySort(groupArray((ms, type IN ('sandbox.running', 'sandbox.resumed')))) AS life), arrayPopFront(life)
				) AS ran
				FROM events
				GROUP BY sandbox_id
			)
			GROUP BY key
			ORDER BY key
			SQL
	});
my ($ours, $theirs) = map { [ split q{ }, $invoices{$_}->() ] } qw(crabtel ClickHouse);
die "the invoices differ: @$ours, and @$theirs"
  if @$ours != 5 || grep { abs($ours->[$_] - $theirs->[$_]) > 1e-6 } 0 .. 4;

my %seconds;
for my $system (keys %invoices)
{
	$seconds{$system} = median(map { seconds_of($invoices{$system}) } 1 .. 5);
}
report("a month's invoice for $SANDBOXES sandboxes", '%.2f s', $seconds{crabtel}, at_most(1));
report('the same sum in ClickHouse', '%.2f s', $seconds{ClickHouse});
report('ratio', '%.2f', $seconds{ClickHouse} / $seconds{crabtel}, at_least(1));

finish_report();
