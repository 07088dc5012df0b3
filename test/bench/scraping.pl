# crabtel and Prometheus scrape the same 100 targets at the same time.
#
# The targets replay what a real node_exporter said, with its CPUs repeated up to 1,000 series.
# crabtel is charged with every process of its server, and with packing what it scraped.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Cluster;
use Crabtel::History qw(start_sql);
use Crabtel::NodeExporter;
use Crabtel::Process;
use Crabtel::Prometheus;
use Crabtel::Wait;
use IO::Compress::Gzip qw(gzip);
use IO::Select;
use IO::Socket::INET;
use List::Util              qw(max sum0);
use POSIX                   ();
use PostgreSQL::Test::Utils qw(slurp_file);
use Time::HiRes             qw(sleep time);

my $TARGETS = 100;
my $SERIES = 1000;
my $SECONDS = 60;
my $RECORDINGS = 90;

sub series_count
{
	my ($text) = @_;

	return scalar(() = $text =~ /^\w/mg);
}

sub with_more_cpus
{
	my ($text) = @_;
	my $of_one = series_count(join "\n", $text =~ /^.*cpu="0".*/mg);
	my @added = 1000 .. 999 + ($SERIES - series_count($text)) / $of_one;

	return $text =~ s{^(.*cpu=")0(".*\n)}{join q{}, map { "$1$_$2" } 0, @added}mger;
}

sub recordings
{
	my $exporter = Crabtel::NodeExporter->new(
		collectors => [
			qw(conntrack cpu diskstats entropy filefd filesystem loadavg meminfo netstat pressure),
			qw(schedstat sockstat softnet stat time uname vmstat)
		]);
	my @texts;

	while (@texts < $RECORDINGS)
	{
		push @texts, with_more_cpus($exporter->request(GET => '/metrics'));
		sleep 0.05;
	}
	$exporter->stop;
	return @texts;
}

sub answer_with
{
	my ($text) = @_;

	gzip(\$text, \my $body) or die 'could not gzip';
	return join "\r\n", 'HTTP/1.1 200 OK', 'Content-Type: text/plain; version=0.0.4',
	  'Content-Encoding: gzip', 'Content-Length: ' . length $body, q{}, $body;
}

# Each second has its own answer.  Both scrapers offer gzip, and send a request in one piece.
sub serve
{
	my ($listener, @answers) = @_;
	my $sockets = IO::Select->new($listener);
	my $began = time;
	local $SIG{PIPE} = 'IGNORE';

	while (my @ready = $sockets->can_read)
	{
		for my $socket (@ready)
		{
			if    ($socket == $listener)                { $sockets->add(scalar $listener->accept); }
			elsif (!sysread $socket, my $request, 8192) { $sockets->remove($socket); }
			else { syswrite $socket, $answers[ (time - $began) % @answers ]; }
		}
	}
	return;
}

# Resident bytes of a process and all below it, by a field of smaps.  Pss counts a shared page once.
sub family_memory
{
	my ($pid, $field) = @_;

	return 1024 *
	  sum0(map { read_proc("$_/smaps_rollup") =~ /^$field:\s+(\d+)/m } $pid, descendants($pid));
}

report_machine();
my @texts = recordings();
my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Listen => 1024) or die "listen: $!";
my $address = '127.0.0.1:' . $listener->sockport;
my @answers = map { answer_with($_) } @texts;
my $server = fork // die "could not fork: $!";
if ($server == 0)
{
	serve($listener, @answers);
	POSIX::_exit(0);
}

my $prometheus = Crabtel::Prometheus->new(
	job => {
		job_name => 'node',
		scrape_interval => '1s',
		static_configs =>
		  [ map { { targets => [$address], labels => { instance => "box-$_" } } } 1 .. $TARGETS ]
	});
my $node = Crabtel::Cluster->launch(
	'scraping',
	fsync => 'on',
	'crabtel.sample_interval' => '15s',
	'crabtel.maintenance_interval' => '1min',
	'crabtel.alert_interval' => '15s');
my ($postmaster) = slurp_file($node->data_dir . '/postmaster.pid') =~ /(\d+)/;

$node->query(
	q{INSERT INTO crabtel.sources (name, kind, location, poll_interval)
	SELECT 'box-' || n, 'prometheus', :'url', '1 s' FROM generate_series(1, :targets) AS n},
	url => "http://$address",
	targets => $TARGETS);
$node->wait_for('SELECT bool_and(accepted > 0) FROM crabtel.source_status');
wait_until('Prometheus to scrape all',
	sub { $prometheus->ask(query => query => "sum(up) == $TARGETS") });

my %ours = (
	pid => $postmaster,
	count => sub { $node->query('SELECT sum(accepted) FROM crabtel.source_status') });
my %theirs = (
	pid => $prometheus->pid,
	count => sub {
		$prometheus->request(GET => '/metrics') =~
		  /^prometheus_tsdb_head_samples_appended_total\S* (\S+)/m ? $1 : die 'no count';
	});

# Wait a while, and keep the peaks of memory.
sub watch_memory
{
	my ($is_done, $pause) = @_;

	while (!$is_done->())
	{
		$_->{memory} = max($_->{memory} // 0, family_memory($_->{pid}, 'Pss')) for \%ours, \%theirs;
		$ours{unshared} = max($ours{unshared} // 0,
			sum0(map { family_memory($postmaster, $_) } qw(Pss_Anon Pss_File)));
		sleep $pause;
	}
	return;
}

$node->query('CHECKPOINT');
@{$_}{qw(samples cpu)} = (-$_->{count}->(), -family_cpu_seconds($_->{pid})) for \%ours, \%theirs;
my $end = time + $SECONDS;
watch_memory(sub { time > $end }, 2);
$node->query('CHECKPOINT');
for my $side (\%ours, \%theirs)
{
	$side->{samples} += $side->{count}->();
	$side->{cpu}     += family_cpu_seconds($side->{pid});
}
$prometheus->stop;

# Only a closed hour is packed, so the rows are filed under the day before.
$node->query('UPDATE crabtel.sources SET enabled = false');
kill_family($server);
$node->query(<<~'SQL');
	ALTER SYSTEM SET crabtel.maintenance_interval = 0;
	SELECT pg_reload_conf();
	UPDATE crabtel_private.scrapes SET hour = hour - interval '24 hours';
	UPDATE crabtel_private.scrape_layouts SET hour = hour - interval '24 hours';
	VACUUM;
	CHECKPOINT;
	SQL

my $scraped = $ours{count}->();
my $packing = -family_cpu_seconds($postmaster);
my $finish = start_sql($node, 'CALL crabtel.rollup()');
watch_memory(sub { $node->query('SELECT NOT EXISTS (TABLE crabtel_private.scrapes)') eq 't' }, 0.2);
$finish->() eq q{} or die 'rollup() failed';
$node->query('VACUUM ANALYZE crabtel_private.scrapes, crabtel_private.series_blocks; CHECKPOINT');
$packing += family_cpu_seconds($postmaster);

my ($kept, $bytes, $shared) = split /\|/, $node->query(<<~'SQL');
	SELECT count(*), pg_total_relation_size('crabtel_private.series_blocks'),
		pg_size_bytes(current_setting('shared_memory_size'))
	FROM crabtel.metric_samples
	WHERE name NOT IN ('up', 'scrape_duration_seconds')
	SQL
$kept == $scraped or die "$scraped samples were scraped, and $kept kept";

my ($our_cpu, $their_cpu) = map { 1e9 * $_->{cpu} / $_->{samples} } \%ours, \%theirs;
my $packing_cpu = 1e9 * $packing / $kept;

report('Series of a target', '%d', series_count($texts[0]));
report("Samples in $SECONDS s: Prometheus", '%d', $theirs{samples});
report("Samples in $SECONDS s: crabtel", '%d', $ours{samples});
report('CPU per sample: Prometheus', '%.0f ns', $their_cpu);
report('CPU per sample: crabtel, scraping', '%.0f ns', $our_cpu);
report('CPU per sample: crabtel, packing', '%.0f ns', $packing_cpu);
report('CPU per sample: crabtel', '%.0f ns', $our_cpu + $packing_cpu, at_most($their_cpu));
report('Peak memory: Prometheus', '%.0f MB', $theirs{memory} / 1e6);
report('Peak memory: crabtel', '%.0f MB', $ours{memory} / 1e6, at_most($theirs{memory} / 1e6));
report(
	'Peak memory: crabtel, once its shared buffers are full',
	'%.0f MB',
	($ours{unshared} + $shared) / 1e6,
	at_most($theirs{memory} / 1e6));
report('Bytes a packed sample, with indexes', '%.2f', $bytes / $kept);
finish_report();
