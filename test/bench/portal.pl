# The portal's pages, /metrics and event streams, as an ordinary reader over a kept connection.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::HttpConnection;
use Crabtel::Portal;
use Crabtel::Process;
use List::Util qw(sum0);
use Test::More;
use Time::HiRes qw(time);

my $LEASES = 1000;
my $STREAMS = 500;
my $WARM_EVENTS = 5;
my $EVENTS = 100;

my $node = Crabtel::Portal->launch('main');
my $token = $node->add_member('ann', 'reader', 'acme');

sub add_fleet
{
	$node->query(<<~'SQL', leases => $LEASES);
		INSERT INTO crabtel.leases (id, slug, workspace_id, provider, labels)
		SELECT 'cbx_' || left(md5(n::text), 12), 'box-' || n, 'acme', 'aws', '{"team": "search"}'
		FROM generate_series(1, :leases) AS n;

		INSERT INTO crabtel.lease_samples (
			lease_id, captured_at, cpu_count, load1, load5, load15, memory_used_bytes, memory_total_bytes,
			disk_used_bytes, disk_total_bytes, uptime_seconds, cpu_pct, cpu_steal_pct
		)
		SELECT
			id, now() - age * interval '15 s', 16, round(16 * random()::numeric, 2), 4.5, 3.25,
			2 ^ 35 * random(), 2 ^ 35, 2 ^ 38 * random(), 2 ^ 38, 90000 - 15 * age, 1600 * random(), 10 * random()
		FROM generate_series(current_setting('crabtel.ring_size')::integer - 1, 0, -1) AS age, crabtel.leases;

		SELECT crabtel.finish_run(crabtel.start_run('box-1'), n % 2, '{"end": {"load1": 2, "memoryUsedBytes": 5e9}}')
		FROM generate_series(1, 10) AS n;
		SQL
	$node->query('VACUUM ANALYZE');
	return;
}

sub portal_pids
{
	return split /\n/, $node->query(
		q{SELECT pid FROM pg_stat_activity
		  WHERE backend_type IN ('crabtel portal', 'crabtel responder')});
}

sub p95
{
	my (@values) = @_;

	return (sort { $a <=> $b } @values)[ 0.95 * $#values ];
}

# $expected shows that the answer is the whole page.
sub time_route
{
	my ($what, $path, $expected, $count, $target) = @_;
	my $connection = Crabtel::HttpConnection->new($node);
	my $milliseconds = sub {
		my $began = time;
		my $status = $connection->put_head("GET $path", $token)->status;
		my $took = time - $began;

		die "$path: $status $connection->{body}"
		  if $status != 200 || $connection->{body} !~ $expected;
		return 1000 * $took;
	};

	$milliseconds->() for 1 .. 10;
	my @pids = portal_pids();
	my $cpu_before = sum0(map { cpu_seconds($_) } @pids);
	my @times = map { $milliseconds->() } 1 .. $count;
	my $cpu = sum0(map { cpu_seconds($_) } @pids) - $cpu_before;

	report("$what, p95", '%.2f ms', p95(@times), $target);
	report('  median', '%.2f ms', median(@times));
	report('  CPU time in the server', '%.2f ms', 1000 * $cpu / $count);
	return;
}

sub add_event
{
	$node->query(
		q{INSERT INTO crabtel.sandbox_events (workspace_id, sandbox_id, type) VALUES ('acme', 'sb', 'tick')}
	);
	return;
}

sub open_stream
{
	my $stream =
	  Crabtel::HttpConnection->begin($node, 'GET /v1/sandboxes/sb/events?follow=1&tail=0', $token);

	$stream->status == 200 or die "no stream: $stream->{head}";
	return $stream;
}

# Milliseconds from before the INSERT until the last stream has been read.
sub broadcast
{
	my (@streams) = @_;
	my $began = time;

	add_event();
	@{ $_->event_ids(1) } or die 'a stream ended' for @streams;
	return 1000 * (time - $began);
}

sub megabytes
{
	return sum0(map { private_memory($_) } portal_pids()) / 1e6;
}

sub time_streams
{
	add_event();
	my $idle = megabytes();
	my @streams = map { open_stream() } 1 .. $STREAMS;

	broadcast(@streams) for 1 .. $WARM_EVENTS;
	my $before = megabytes();
	my @times = map { broadcast(@streams) } 1 .. $EVENTS;
	my $after = megabytes();

	report('Memory of portal and responders, without streams', '%.1f MB', $idle);
	report("  with $STREAMS streams, after $WARM_EVENTS events", '%.1f MB', $before);
	report("  growth over $EVENTS more events to each", '%.1f MB', $after - $before, at_most(1));
	report("An event reaches all $STREAMS streams, p95", '%.2f ms', p95(@times));
	report('  median', '%.2f ms', median(@times));
	time_route('/healthz beside the open streams', '/healthz', qr/ok/, 500);
	return;
}

report_machine();
add_fleet();
time_route('/healthz', '/healthz', qr/ok/, 500);
time_route('A lease page', '/portal/leases/box-1', qr/<svg.*run_/s, 200, at_most(10));
time_route("The fleet page of $LEASES leases", '/portal', qr/box-\d+/, 40, at_most(100));
time_route("/metrics of $LEASES leases", '/metrics', qr/^crabtel_lease_load1\{/m, 40, at_most(100));
time_streams();
finish_report();
