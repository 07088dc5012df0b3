# Shipping to two ClickHouse shards: a backfill beside COPY piped to curl, live ticks while they
# are stored, and what a warehouse costs writers.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::ClickHouse;
use Crabtel::Cluster;
use Crabtel::Process;
use Cwd qw(abs_path);
use IPC::Run;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep time);

# 100 times the rate of 1,000 sandboxes at 10 s.  Ticks come faster, so that meeting it can be seen.
my $TARGET = 10_000;
my $OFFERED = 12_500;

my $BACKFILL_SANDBOXES = 250;
my $DAY = 86_400;
my $WRITER_ROUNDS = 5;

# It stays open for the whole run, as the hour of live rows is.
my $OPEN_HOUR = (int(time / 3600) + 1) * 3600;

my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $node = Crabtel::Cluster->launch('shipping', 'crabtel.log_dirs' => $folder, fsync => 'on');
my @shards = Crabtel::ClickHouse->cluster(2);
my @urls = map { 'http://127.0.0.1:' . $_->port } @shards;

sub register
{
	my ($enabled, $ship_seconds) = @_;

	$node->query(
		q{INSERT INTO crabtel.warehouse (url, cluster, shard_urls, enabled, ship_interval)
		  VALUES (:'first', 'fleet', ARRAY[:'first', :'second'], :enabled, :seconds * interval '1 s')},
		first => $urls[0],
		second => $urls[1],
		enabled => $enabled,
		seconds => $ship_seconds);
	return;
}

sub start_afresh
{
	$node->query(
		'SET client_min_messages = warning; DROP EXTENSION crabtel; CREATE EXTENSION crabtel');
	$_->query('DROP DATABASE IF EXISTS crabtel') for @shards;
	return;
}

# Returns the worst lag meanwhile.
sub watch_until
{
	my ($is_over) = @_;
	my $deadline = time + 900;
	my $worst = 0;

	while (time < $deadline)
	{
		my ($rows, $lag, $error) = split /\|/, $node->query(
			q{SELECT shipped_rows, extract(epoch FROM lag), last_error
			  FROM crabtel.warehouse_status WHERE store = 'sandbox_metrics'});

		die "shipping fails: $error" if $error;
		$worst = max($worst, $lag);
		return $worst if $is_over->($rows);
		sleep 0.05;
	}
	die 'shipping does not end';
}

sub wait_for_rows
{
	my ($wanted) = @_;

	return watch_until(sub { shift() >= $wanted });
}

sub check_warehouse
{
	my ($rows) = @_;
	my $sums = 'SELECT count(*), sum(mem_bytes), sum(net_rx_bytes) FROM crabtel.sandbox_metrics';
	my $ours = $node->query($sums);
	my $theirs = $shards[0]->query($sums) =~ tr/\t/|/r;

	die "of $rows rows, crabtel has $ours and the warehouse $theirs"
	  if $ours ne $theirs || $ours !~ /\A$rows\|/;
	die 'a shard is empty'
	  if grep { !$_->query('SELECT count() FROM crabtel.sandbox_metrics_local') } @shards;
	return;
}

# One row for each sandbox and tick.
sub ticks_sql
{
	my ($sandboxes, $from, $to) = @_;

	return qq{
		INSERT INTO crabtel.sandbox_metrics
		SELECT
			to_timestamp($OPEN_HOUR + 10 * tick), 'ws-' || box % 5, 'sbx-' || box, floor(random() * 400) / 10,
			(30000 + box + (random() * 500)::bigint) * 4096, tick * box, tick * 50000, tick * 4096, tick * 8192
		FROM generate_series($from, $to) AS tick, generate_series(1, $sandboxes) AS box};
}

# The peer does not ask what the warehouse has, and cannot go on after a failure.
sub copy_through_curl
{
	my $columns = 'workspace_id, sandbox_id, cpu_pct, mem_bytes, '
	  . 'net_rx_bytes, net_tx_bytes, disk_rd_bytes, disk_wr_bytes';
	my $insert = "INSERT INTO crabtel.sandbox_metrics (ts, ts_us, $columns) FORMAT TabSeparated";
	my $copy = "COPY (SELECT date_part('epoch', ts)::bigint, (date_part('epoch', ts) * 1e6)::bigint,
		$columns FROM crabtel.sandbox_metrics) TO STDOUT";

	IPC::Run::run(
		[ qw(psql -Xq -c), $copy, $node->connstr('postgres') ],
		q{|},
		[
			qw(curl --disable --silent --show-error --fail --noproxy 127.0.0.1 -X POST -T -),
			"$urls[0]/?insert_distributed_sync=1&query=" . $insert =~ tr/ /+/r
		]) or die 'the peer failed';
	return;
}

sub time_backfill
{
	my $rows = $BACKFILL_SANDBOXES * $DAY / 10;
	my $file = "$folder/workload.json";

	system_or_bail(qw(cc -O2 test/lib/workload.c -lm -o), "$folder/workload");
	IPC::Run::run([ "$folder/workload", 'json', $BACKFILL_SANDBOXES, $OPEN_HOUR - 2 * $DAY, 1 ],
		'>', $file)
	  or die "could not write $file";
	$node->query("SELECT crabtel.ingest_file('sandbox_metrics', '$file'); CALL crabtel.rollup()");
	unlink $file;

	my $ours = seconds_of(sub { register('true', 5); wait_for_rows($rows) });
	check_warehouse($rows);

	$node->query('DELETE FROM crabtel.warehouse');
	$_->query('TRUNCATE TABLE crabtel.sandbox_metrics_local') for @shards;
	my $peer = seconds_of(\&copy_through_curl);
	check_warehouse($rows);

	report("Backfill of $rows rows, rows a second", '%d', $rows / $ours, at_least($TARGET));
	report('COPY piped to curl, into the same table', '%d', $rows / $peer);
	report(q{crabtel's ratio}, '%.2f', $peer / $ours);
	return;
}

sub maintain_every
{
	my ($seconds) = @_;

	$node->query(
		sprintf q{ALTER SYSTEM SET crabtel.maintenance_interval = '%dms'; SELECT pg_reload_conf()},
		1000 * $seconds);
	return;
}

# A tick stands for 10 s, and the default intervals of shipping and rollup() are shortened alike.
# What the hour holds already counts, since a new row is read out of its sandbox's hour.
sub time_live
{
	my ($sandboxes, $earlier, $ticks) = @_;
	my $period = $sandboxes / $OFFERED;
	my $rows = $sandboxes * $ticks;
	my (@lags, @writes);

	start_afresh();
	$node->query(ticks_sql($sandboxes, 1, $earlier));
	register('true', $period / 2);
	wait_for_rows($sandboxes * $earlier);
	$node->wait_for(q{SELECT bool_and(state = 'caught up') FROM crabtel.warehouse_status});
	maintain_every(6 * $period);

	my $keeper = $node->worker_pid('keeper');
	my ($began, $cpu_before) = (time, threads_cpu_seconds($keeper));
	for my $tick (1 .. $ticks)
	{
		push @writes,
		  seconds_of(sub { $node->query(ticks_sql($sandboxes, ($earlier + $tick) x 2)) });
		push @lags, watch_until(sub { time >= $began + $tick * $period });
	}
	push @lags, wait_for_rows($sandboxes * $earlier + $rows);
	my ($seconds, $cpu) = (time - $began, threads_cpu_seconds($keeper) - $cpu_before);

	maintain_every(0);
	check_warehouse($sandboxes * $earlier + $rows);
	note sprintf '%d ticks of %d sandboxes, one every %g s, after %d in that hour', $ticks,
	  $sandboxes, $period, $earlier;
	report('Stored and shipped, rows a second', '%d', $rows / $seconds, at_least($TARGET));
	report('Worst lag', '%.1f s', max(@lags));
	report(q{The keeper's CPU a row, with rollup()}, '%.1f us', 1e6 * $cpu / $rows);
	report('Time to store a row meanwhile', '%.1f us', 1e6 * median(@writes) / $sandboxes);
	return;
}

# The warehouse is paused, which leaves only what a writer itself does for it.
sub time_writers
{
	my ($what, $statements, $sandboxes) = @_;
	my $insert = ticks_sql($sandboxes, 'step', 'step');
	my (%seconds, $done);

	start_afresh();
	$node->query(ticks_sql($sandboxes, 0, 0));
	for my $side ((qw(without with)) x $WRITER_ROUNDS)
	{
		my $steps = sprintf '%d .. %d', ($done // 0) + 1, ($done // 0) + $statements;

		$done += $statements;
		$node->query('DELETE FROM crabtel.warehouse');
		register('false', 5) if $side eq 'with';
		push @{ $seconds{$side} },
		  seconds_of(
			sub { $node->query("DO \$\$BEGIN FOR step IN $steps LOOP $insert; END LOOP; END\$\$") }
		  );
	}

	my ($without, $with) = map { median(@{ $seconds{$_} }) } qw(without with);
	report("$what, with no warehouse", '%.1f us', 1e6 * $without / $statements / $sandboxes);
	report('Times as long with one', '%.2f', $with / $without);
	return;
}

report_machine();
note 'ClickHouse ', $shards[0]->query('SELECT version()');
time_backfill();
time_live(10_000, 180, 30);
time_live(100_000, 1, 3);
time_writers('Storing a row among 10,000', 2, 10_000);
time_writers('Storing a row by itself', 1000, 1);
finish_report();
