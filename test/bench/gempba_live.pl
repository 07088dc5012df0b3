# The ingester's CPU for a live job of 1,024 workers with 16 edges each, every 500 ms.
#
# The ring is full and being trimmed.  It is 50 s long, the shortest that is trimmed in the same
# steps as the default.  The figure leaves out the server's WAL writer and autovacuum.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Cluster;
use Crabtel::FakeCenter;
use Crabtel::Process;
use List::Util  qw(max);
use Time::HiRes qw(sleep time);

my $WORKERS = 1024;
my $WORKERS_PER_HOST = 32;
my $EDGES = 16;
my $INTERVAL = 0.5;
my $RING_SECONDS = 50;
my $MEASURED_SECONDS = 20;
my $TARGET_PERCENT = 25;

sub list_of
{
	my ($render, $count) = @_;

	return '[' . join(q{,}, map { $render->($_) } 0 .. $count - 1) . ']';
}

# In what follows, # stands for the number of the line.
sub worker
{
	my ($id) = @_;
	my $edges =
	  list_of(sub { sprintf '{"to":%d,"bytes":#184,"count":#}', ($id + 1 + shift) % $WORKERS },
		$EDGES);

	return
		qq({"worker_id":$id,"seq_no":#,"worker_local_ms":#500,"tasks_local_total":#$id,)
	  . '"tasks_sent_total":#16,"tasks_recv_total":#16,"tasks_running":2,'
	  . '"scheduler_pending_count":1,"idle_microseconds_per_worker":#0000,'
	  . '"process_cpu_pct":187.250,"process_rss_bytes":16580608,"process_threads":3,'
	  . qq("edges_out":$edges});
}

sub host
{
	my ($number) = @_;

	return
		qq({"sentinel_worker_id":@{[ $number * $WORKERS_PER_HOST ]},"sentinel_local_ms":#500,)
	  . qq("hostname":"host-$number","socket_count":1,"logical_cores":64,)
	  . '"mem_total_bytes":25276137472,"mem_avail_bytes":24777228288,'
	  . '"sockets":[{"socket_id":0,"cpu_pct":0.000,"mem_total_bytes":25276137472}]}';
}

sub identity
{
	my ($id) = @_;
	my $cpu = 2 * ($id % $WORKERS_PER_HOST);

	return
	  sprintf '{"worker_id":%d,"hostname":"host-%d","pid":%d,"primary_socket":0,'
	  . '"allowed_cpu_ids":[%d,%d]}', $id, $id / $WORKERS_PER_HOST, 1000 + $id, $cpu, $cpu + 1;
}

my @pieces = split /#/, sprintf '"topology":{"identities":%s},"workers":%s,"nodes":%s}',
  list_of(\&identity, $WORKERS), list_of(\&worker, $WORKERS),
  list_of(\&host, $WORKERS / $WORKERS_PER_HOST);

my $node = Crabtel::Cluster->launch('main', 'crabtel.frame_ring' => "${RING_SECONDS}s");
my $center = Crabtel::FakeCenter->new;
my $started = time;
my $sent = 0;

sub send_line
{
	my $elapsed = ++$sent * $INTERVAL;
	my $header = sprintf '{"version":1,"ts":%d,"elapsed_seconds":%d,', 1000 * ($started + $elapsed),
	  $elapsed;

	$center->send_text($header . join($sent, @pieces) . "\n");
	return;
}

sub wait_for_lines
{
	$node->wait_for('SELECT accepted = :sent FROM crabtel.source_status', sent => $sent);
	return;
}

report_machine();
$node->query(
	q{INSERT INTO crabtel.sources (name, kind, location) VALUES ('job', 'gempba', :'location')},
	location => $center->location);
$center->accept_client;
send_line() while $sent * $INTERVAL < $RING_SECONDS + 5;
wait_for_lines();

my $pid = $node->worker_pid('ingester');
my $before = threads_cpu_seconds($pid);
my $start = time;
for my $tick (1 .. $MEASURED_SECONDS / $INTERVAL)
{
	send_line();
	sleep max(0, $start + $tick * $INTERVAL - time);
}
wait_for_lines();
my $spent = threads_cpu_seconds($pid) - $before;

report('a line', '%.2f MB', length(join $sent, @pieces) / 1e6);
report('frames in the ring', '%d', $node->query('SELECT count(*) FROM crabtel.worker_frames'));
report(
	'ingester, share of one core',
	'%.1f %%',
	100 * $spent / $MEASURED_SECONDS,
	at_most($TARGET_PERCENT));
finish_report();
