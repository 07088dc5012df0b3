# Sandbox metrics beside ClickHouse and VictoriaMetrics: load, disk and two queries, for one day
# and for ten.  Also how fast expire() deletes log rows, beside how fast they come in.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::ClickHouse;
use Crabtel::Cluster;
use Crabtel::Process;
use Crabtel::VictoriaMetrics;
use Crabtel::Wire;
use Cwd qw(abs_path);
use IPC::Run;
use List::Util qw(max pairkeys pairmap);
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep time);

my $SANDBOXES = 500;
my $ROWS = $SANDBOXES * 8640;
my $LOG_ROWS = 300_000;
my $LOAD_ROUNDS = 3;
my $QUERY_ROUNDS = 51;
my $DAY = 86_400;
my $SINCE = (int(time / $DAY) - 2) * $DAY;
my $UNTIL = $SINCE + $DAY;

my @FIGURES = (
	cpu_pct => 'Float32',
	map { ("${_}_bytes" => 'UInt64') } qw(mem net_rx net_tx disk_rd disk_wr));
my $COLUMNS = join ', ', 'ts DateTime, workspace_id String, sandbox_id String',
  pairmap { "$a $b" } @FIGURES;

# ClickHouse is spared work: it takes samples to be 10 s apart, and computes only these columns.
# The last sample of all has no successor, which makes 1 in 360 of the last hour's usage.
my $RANGE = "to_timestamp($SINCE), to_timestamp($UNTIL)";
my $IN_RANGE = "ts >= toDateTime($SINCE) AND ts < toDateTime($UNTIL)";
my @QUERIES = (
	{
		name => q{A workspace's day by hour},
		rows => 24,
		tolerance => 0.005,
		speedup => 10,
		crabtel => "SELECT bucket, sandboxes_running, cpu_hours, memory_gib_hours
			FROM crabtel.overview('ws-1', $RANGE, '1 hour')",
		clickhouse => "SELECT toStartOfHour(ts) AS bucket, uniq(sandbox_id),
				sum(cpu_pct) / 100 / 360, sum(mem_bytes) / 1073741824 / 360
			FROM sandbox_metrics WHERE workspace_id = 'ws-1' AND $IN_RANGE
			GROUP BY bucket ORDER BY bucket",
	},
	{
		name => q{A sandbox's day by minute},
		rows => 1440,
		tolerance => 1e-6,
		speedup => 1,
		crabtel => "SELECT bucket, cpu_pct, mem_bytes
			FROM crabtel.sandbox_series('ws-1', 'sbx-00006', $RANGE, '1 minute')",
		clickhouse => "SELECT toStartOfMinute(ts) AS bucket, avg(cpu_pct), avg(mem_bytes)
			FROM sandbox_metrics WHERE workspace_id = 'ws-1' AND sandbox_id = 'sbx-00006' AND $IN_RANGE
			GROUP BY bucket ORDER BY bucket",
	});

my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $node = Crabtel::Cluster->launch(
	'history',
	'crabtel.log_dirs' => $folder,
	listen_addresses => '127.0.0.1',
	timezone => 'UTC',
	fsync => 'on');
my $clickhouse = Crabtel::ClickHouse->new(files => $folder);

# The file is synced, so that writing it back slows no load.
sub write_workload
{
	my ($format, $since, $days) = @_;
	my $file = "$folder/workload.$format";

	IPC::Run::run([ "$folder/workload", $format, $SANDBOXES, $since, $days ], '>', $file)
	  or die "could not write $file";
	system_or_bail('sync', $file);
	return $file;
}

sub load_of
{
	my ($kind, $file) = @_;

	return "SELECT accepted FROM crabtel.ingest_file('$kind', '$file'); CALL crabtel.rollup();\n";
}

sub start_afresh
{
	$node->query('DROP EXTENSION crabtel; CREATE EXTENSION crabtel; CHECKPOINT');
	return;
}

sub load_crabtel
{
	my ($file) = @_;

	start_afresh();
	return seconds_of(
		sub { $node->query(load_of('sandbox_metrics', $file)) == $ROWS or die 'rows are missing' });
}

# Its background merges are not waited for.
sub load_clickhouse
{
	my ($file) = @_;

	$clickhouse->query('DROP TABLE IF EXISTS sandbox_metrics');
	$clickhouse->query(
		"CREATE TABLE sandbox_metrics ($COLUMNS) ENGINE = MergeTree
		PARTITION BY toYYYYMMDD(ts) ORDER BY (workspace_id, sandbox_id, ts)");
	my $insert = "INSERT INTO sandbox_metrics SELECT * FROM file('$file', JSONEachRow, '$COLUMNS')";
	my $seconds = seconds_of(sub { $clickhouse->query($insert) });

	wait_for_one_part();
	return $seconds;
}

sub wait_for_one_part
{
	$clickhouse->query('OPTIMIZE TABLE sandbox_metrics FINAL')
	  while $clickhouse->query('SELECT count() FROM system.parts WHERE active') > 1;
	return;
}

# Returns the seconds, and the bytes on disk.
sub load_victoria
{
	my ($file) = @_;
	my $server = Crabtel::VictoriaMetrics->new;
	my @metrics = map { "metric:$_" } pairkeys @FIGURES;
	my @columns = (qw(time:rfc3339 label:workspace_id label:sandbox_id), @metrics);
	my $seconds = seconds_of(sub { $server->import_csv($file, @columns) });
	my $bytes = $server->merged_bytes($ROWS * @metrics);

	$server->stop;
	return ($seconds, $bytes);
}

# Every table of the extension, with its indexes and TOAST, whether it is for history or not.
sub crabtel_bytes
{
	return $node->query(
		q{SELECT sum(pg_total_relation_size(oid)) FROM pg_class
		  WHERE relkind = 'r' AND relnamespace::regnamespace::text LIKE 'crabtel%'});
}

sub compare_loads
{
	my ($json, $csv) = map { write_workload($_, $SINCE, 1) } qw(json csv);
	my (@ours, @clickhouse, @victoria, $victoria_bytes);

	for my $round (0 .. $LOAD_ROUNDS - 1)
	{
		($victoria[$round], $victoria_bytes) = load_victoria($csv);
		$clickhouse[$round] = load_clickhouse($json);
		$ours[$round] = load_crabtel($json);
	}
	report("$ROWS JSON lines, stored and packed",
		'%.2f s', median(@ours), at_most(median(@clickhouse)));
	report('ClickHouse, the same file', '%.2f s', median(@clickhouse));
	report('VictoriaMetrics, the same rows as CSV', '%.2f s', median(@victoria));

	report('Bytes a row, with indexes and rollups', '%.2f', crabtel_bytes() / $ROWS, at_most(6));
	report('ClickHouse, merged',
		'%.2f',
		$clickhouse->query('SELECT sum(bytes_on_disk) FROM system.parts WHERE active') / $ROWS);
	report('VictoriaMetrics, merged', '%.2f', $victoria_bytes / $ROWS);
	return;
}

sub check_agreement
{
	my ($query, $ours, $theirs) = @_;

	die "$query->{name}: rows are missing" if grep { @$_ != $query->{rows} } $ours, $theirs;
	for my $row (0 .. $#$ours)
	{
		my ($bucket, @figures) = @{ $ours->[$row] };
		my ($their_bucket, @expected) = @{ $theirs->[$row] };

		die "$query->{name}: $bucket @figures is not $their_bucket @expected"
		  if $bucket ne "$their_bucket+00"
		  || grep { abs($figures[$_] - $expected[$_]) > $query->{tolerance} * $expected[$_] }
		  0 .. $#expected;
	}
	return;
}

# The median milliseconds of crabtel and of ClickHouse, which take turns.
sub time_query
{
	my ($query) = @_;
	my %wires = (
		crabtel => Crabtel::Wire->to_postgres($node),
		clickhouse => Crabtel::Wire->to_clickhouse($clickhouse));
	my @sides = qw(crabtel clickhouse);
	my %seconds;

	check_agreement($query, map { [ $wires{$_}->rows_of($query->{$_}) ] } @sides);
	for (1 .. $QUERY_ROUNDS)
	{
		push @{ $seconds{$_} }, $wires{$_}->seconds_of($query->{$_}) for @sides;
	}
	return map { 1000 * median(@{ $seconds{$_} }) } @sides;
}

sub compare_queries
{
	$node->query('VACUUM ANALYZE; CHECKPOINT');
	for my $query (@QUERIES)
	{
		my ($ours, $theirs) = time_query($query);

		report($query->{name}, '%.2f ms', $ours);
		report('ClickHouse', '%.2f ms', $theirs);
		report('Times faster', '%.2f', $theirs / $ours, at_least($query->{speedup}));
		$query->{ms_of_one_day} = $ours;
	}
	return;
}

# Load the days that end $days_back days before the first one; return the backend's peak in MB.
sub peak_memory_of_load
{
	my ($days_back, $days) = @_;
	my $file = write_workload('json', $SINCE - ($days_back + $days) * $DAY, $days);
	my $name = "load_$days_back";
	my $psql = IPC::Run::start(
		[
			qw(psql -XAtq -v ON_ERROR_STOP=1 -d),
			$node->connstr('postgres') . " application_name=$name"
		],
		'<',
		\my $input,
		'>',
		\my $output);
	my $pid = $node->wait_for("SELECT pid FROM pg_stat_activity WHERE application_name = '$name'");
	my $peak = 0;

	$input = load_of('sandbox_metrics', $file) . "\\echo done\n";
	while (($output // q{}) !~ /done/)
	{
		$psql->pump_nb;
		$peak = max($peak, private_memory($pid));
		sleep 0.01;
	}
	$psql->finish;
	die "rows are missing: $output" if $output !~ /\A${\ ($days * $ROWS)}\n/;
	return $peak / 1e6;
}

sub grow_tenfold
{
	my $small = peak_memory_of_load(0, 1);
	my $large = max(map { peak_memory_of_load($_, 4) } 1, 5);

	report('Private memory to load one day', '%.1f MB', $small);
	report('Private memory to load four days at once', '%.1f MB', $large, at_most(1.2 * $small));
	report('Bytes a row with ten days', '%.2f', crabtel_bytes() / $ROWS / 10, at_most(6));

	$node->query('VACUUM ANALYZE; CHECKPOINT');
	for my $query (@QUERIES)
	{
		my ($ours) = time_query($query);

		report("$query->{name}, with ten days", '%.2f ms', $ours);
		report('Times as long as with one', '%.2f', $ours / $query->{ms_of_one_day}, at_most(1.5));
	}
	return;
}

# The deleted rows leave work for VACUUM, so that counts too.
sub time_expiry
{
	my ($log, $fields) = @_;
	my $file = "$folder/$log.json";
	my $line = qq({"ts":%d,"workspace_id":"ws-%d",$fields}\n);

	append_to_file($file, join q{},
		map { sprintf $line, $SINCE + $_ / 10, $_ % 5, $_ % 499 } 1 .. $LOG_ROWS);
	start_afresh();
	my $storing =
	  seconds_of(sub { $node->query(load_of($log, $file)) == $LOG_ROWS or die 'rows are missing' });
	$node->query("SELECT crabtel.set_retention('$log', '1 hour')");
	my $deleting =
	  seconds_of(sub { $node->query("CALL crabtel.expire(); VACUUM crabtel_private.$log") });
	die 'rows are left'
	  if $node->query("SELECT count(*) FROM crabtel.$log WHERE workspace_id LIKE 'ws-%'");

	report("$log stored, rows a second", '%d', $LOG_ROWS / $storing);
	report(
		"$log expired and vacuumed, rows a second",
		'%d',
		$LOG_ROWS / $deleting,
		at_least($LOG_ROWS / $storing));
	return;
}

report_machine();
note 'ClickHouse ', $clickhouse->query('SELECT version()');
system_or_bail(qw(cc -O2 test/lib/workload.c -lm -o), "$folder/workload");
compare_loads();
compare_queries();
grow_tenfold();
time_expiry(
	http_requests => '"method":"GET","route":"/v1/sandboxes","status":200,"duration_ms":%d');
time_expiry(audit_log => '"action":"sandbox.create","actor_id":"user-%d"');
finish_report();
