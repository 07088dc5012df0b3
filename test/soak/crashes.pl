# With every source live, no crash, rotation, frozen peer or full disk loses or doubles a record,
# and no worker grows.  SOAK_ROUNDS (100) is the number of kills, and SOAK_SEED (1) orders the faults.
#
# kill -9 spares the kernel's cache, so this shows what has left the server's memory, and not what
# a disk keeps in a power cut.  The server's own default is to commit asynchronously, and its WAL
# writer is slow, so a crash does lose whatever crabtel has not had flushed.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Receiver;
use Crabtel::Shipping;
use Crabtel::SmallDisk;
use Crabtel::Surroundings;
use Crabtel::Traffic;
use Crabtel::Wait;
use List::Util              qw(max min shuffle);
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;
use Time::HiRes qw(sleep);

my $ROUNDS = $ENV{SOAK_ROUNDS} // 100;
my $SEED = $ENV{SOAK_SEED} // 1;
my @WORKERS = qw(sampler ingester keeper portal responder);
my %SLACK = (memory => 1024 * 1024, descriptors => 2);

my $node = Crabtel::Receiver->new('main');
$node->configure(
	fsync => 'on',
	synchronous_commit => 'off',
	wal_writer_delay => '10s',
	commit_delay => 3000,    # as on a real disk, many a kill comes during a commit
	commit_siblings => 0,
	wal_recycle => 'off',    # each new segment needs room
	max_wal_size => '128MB',
	restart_after_crash => 'on',
	'crabtel.log_dirs' => log_dir(),
	'crabtel.sample_interval' => '500ms',
	'crabtel.sample_timeout' => '3s',
	'crabtel.process_interval' => '500ms',
	'crabtel.frame_ring' => '10s',
	'crabtel.maintenance_interval' => '1s',
	'crabtel.alert_interval' => '1s');
$node->append_conf('postgresql.conf', sprintf q{crabtel.otlp_endpoint = '%s'}, $node->url);
my $wal_disk = Crabtel::SmallDisk->new(256)->take($node->data_dir . '/pg_wal');
my $data_disk = Crabtel::SmallDisk->new(768)->take($node->data_dir);
$node->start;
$node->query('CREATE EXTENSION crabtel');
change_setting($node, 'crabtel.otlp_token_path',
	secret_file('otlp', $node->add_member('tracer', 'writer', 'traces')));

my $surroundings = Crabtel::Surroundings->new($node);
my $traffic = Crabtel::Traffic->new($node, 'box');
my %peers = ($surroundings->peers, listener => [ $traffic->listener, 'SELECT true' ]);
my @HARDSHIPS = ('full disk', map { "frozen $_" } sort keys %peers);

# Drawn at the start, since the helpers use rand() too.  A short run is the start of a long one.
srand $SEED;
my (@victims, @hardships, @pauses);
for (1 .. $ROUNDS)
{
	push @victims, shuffle @WORKERS, 'postmaster';
	push @hardships, shuffle @HARDSHIPS, 'nothing else';
	push @pauses, map { rand 1.5 } 1, 2;
}

sub postmaster_pid
{
	return (split /\n/, slurp_file($node->data_dir . '/postmaster.pid'))[0];
}

# Further responders come and go.
sub oldest_pid
{
	my ($worker) = @_;

	return $node->wait_for(
		q{SELECT pid FROM pg_stat_activity WHERE backend_type = :'type' ORDER BY backend_start LIMIT 1},
		type => "crabtel $worker");
}

sub log_since
{
	my ($offset) = @_;

	return slurp_file($node->logfile, $offset);
}

# Rotated files are deleted in the end, so no round may leave a source behind.
sub wait_for_progress
{
	$traffic->wait_for_progress;
	$traffic->wait_for_files;
	$surroundings->wait_for_progress;
	return;
}

# Returns a sub that ends the hardship.  With $is_felt, waits until the node has run into it.
sub impose
{
	my ($hardship, $is_felt) = @_;

	if ($hardship =~ /frozen (.*)/)
	{
		my ($peer, $symptom) = @{ $peers{$1} };

		signal_family('STOP', $peer->pid);
		$node->wait_for($symptom) if $is_felt;
		return sub { signal_family('CONT', $peer->pid) };
	}
	if ($hardship eq 'full disk')
	{
		my $errors = worker_figure($node, 'ingester', 'errors');

		# A checkpoint on a full disk is a PANIC, so the next one is put off.
		$node->query('CHECKPOINT');
		wait_until(
			'the ingester to run out of room',
			sub {
				$data_disk->fill;
				worker_figure($node, 'ingester',
					"errors > $errors + 10 AND last_error ~ 'No space'") eq 't';
			});
	}
	return sub { $data_disk->make_room };
}

# A postmaster gives up if recovery finds no room.
sub bring_back
{
	my ($postmaster) = @_;

	$_->make_room for $data_disk, $wal_disk;
	wait_until(
		'the server to be back',
		sub {
			return eval { $node->query('SELECT true') } if kill 0, $postmaster;
			$node->stop('immediate', fail_ok => 1);
			return $node->start(fail_ok => 1);
		});
	return;
}

# Returns when every process of the server that there was has ended by itself.
sub crash
{
	my ($victim) = @_;
	my $postmaster = postmaster_pid();
	my @children = descendants($postmaster);

	if   ($victim eq 'postmaster') { $node->kill9; }
	else                           { kill 'KILL', oldest_pid($victim); }
	wait_until("the processes that outlive the $victim", sub { !kill 0, @children });
	return $postmaster;
}

sub kill_round
{
	my ($victim, $hardship) = @_;
	my $relieve = impose($hardship);

	sleep shift @pauses;
	$traffic->rotate_logs;
	sleep shift @pauses;
	my $postmaster = crash($victim);
	$traffic->rotate_logs;
	bring_back($postmaster);
	wait_for_workers($node, 'running');
	$relieve->();
	wait_for_progress();
	return;
}

sub full_wal_round
{
	my ($postmaster, $offset) = (postmaster_pid(), -s $node->logfile);

	wait_until(
		'the WAL to run out of room',
		sub {
			$wal_disk->fill;
			$node->psql('postgres', 'SELECT pg_switch_wal()');
			log_since($offset) =~ /PANIC: .*No space left.*reinitializing/s;
		});
	$traffic->rotate_logs;
	bring_back($postmaster);
	wait_for_progress();
	return;
}

# The server keeps a bounded number of its own files open.
sub open_descriptors
{
	my ($pid) = @_;

	return grep { !m{/(?:base|global)/} } descriptor_targets($pid);
}

# They stay open for a few seconds, in case a writer still has them.
sub wait_for_deleted_logs
{
	my ($ingester) = @_;

	wait_until(
		'the ingester to close the deleted logs',
		sub {
			!grep { m{/audit\.jsonl.* \(deleted\)} } open_descriptors($ingester);
		});
	return;
}

# A leak shows in every round.  One step alone is a cache that fills: the first request of a kind
# may come to the oldest responder at any time.
sub steady_growth
{
	my (@figures) = @_;

	return $figures[-1] - $figures[0] - max 0,
	  map { $figures[$_] - $figures[ $_ - 1 ] } 1 .. $#figures;
}

# Every hardship once, each with two rotations.  Returns the least that each worker was seen to
# hold, which leaves out what is in use for a moment.
sub calm_round
{
	my (%pids) = @_;
	my %looks;

	for my $hardship (@HARDSHIPS)
	{
		$traffic->rotate_logs;
		my $relieve = impose($hardship, 'felt');
		$traffic->rotate_logs;
		$relieve->();
		wait_for_progress();
		wait_for_deleted_logs($pids{ingester}) if $hardship eq $HARDSHIPS[-1];
		for my $worker (keys %pids)
		{
			push @{ $looks{$worker}{memory} }, private_memory($pids{$worker});
			push @{ $looks{$worker}{descriptors} }, scalar open_descriptors($pids{$worker});
		}
	}
	for my $figures (values %looks)
	{
		$_ = min @$_ for values %$figures;
	}
	return \%looks;
}

# The numbers that are missing from @$found, and those that it has too often.
sub faults_of
{
	my ($expected, $found) = @_;
	my %count;

	$count{$_}++ for @$found;
	return join q{ }, (map { "lost:$_" } grep { !$count{$_} } @$expected),
	  map { "doubled:$_" } grep { $count{$_} > 1 } sort { $a <=> $b } keys %count;
}

wait_for_progress();
my $processes_on_box = descendants($surroundings->sshd->pid);

for my $round (1 .. $ROUNDS)
{
	my ($victim, $hardship, $offset) = (shift @victims, shift @hardships, -s $node->logfile);

	kill_round($victim, $hardship);
	unlike log_since($offset),
	  $hardship eq 'full disk' ? qr/by signal [^69]/ : qr/by signal [^9]|PANIC/,
	  "round $round: all is live again after the $victim is killed, with $hardship";
	full_wal_round() if $round % 10 == 1;
}

subtest 'without kills, nothing grows' => sub {
	my %pids = map { $_ => oldest_pid($_) } @WORKERS;

	# Until the oldest files are deleted, and each kind of failure has been met, growth is in order.
	calm_round(%pids);
	my @rounds = map { calm_round(%pids) } 0 .. 2 + $ROUNDS / 30;

	for my $worker (@WORKERS)
	{
		for my $figure (sort keys %SLACK)
		{
			my @figures = map { $_->{$worker}{$figure} } @rounds;

			cmp_ok steady_growth(@figures), '<=', $SLACK{$figure},
			  "the ${worker}'s $figure: @figures";
		}
	}
	ok wait_until('sessions to end',
		sub { descendants($surroundings->sshd->pid) <= $processes_on_box }),
	  'no process is left behind on the box';
};

$traffic->finish;
$traffic->wait_for_files;
wait_for_heartbeats($node);
wait_for_shipping($node);

for my $flow ($traffic->flows)
{
	my $select = "SELECT $flow->{column} FROM crabtel.$flow->{store} %s WHERE $flow->{condition}";
	my @acknowledged = $traffic->acknowledged($flow);
	my @stored = split /\n/, $node->query(sprintf $select, q{});

	note "$flow->{name}: ${\ scalar @acknowledged} acknowledged, ${\ scalar @stored} stored";
	is faults_of(\@acknowledged, \@stored), q{}, "$flow->{name}: each record is stored once";
	next if $flow->{store} eq 'spans';

	my @shipped = split /\n/, $surroundings->warehouse->query(sprintf $select, 'FINAL');
	is faults_of(\@stored, \@shipped) . @shipped, scalar @stored,
	  '... and is in the warehouse once';
}

my @events = split /\n/,
  $node->query(
	q{SELECT seq, message FROM crabtel.sandbox_events WHERE sandbox_id = 'posted' ORDER BY seq});
wait_until(
	'the last event',
	sub {
		grep { $_ eq $events[-1] } $traffic->listener->notes;
	});
is_deeply [ $traffic->listener->notes ], \@events, 'the stream gave each event once, in order';

is $node->query(
	q{SELECT sum(boots) FROM crabtel.boot_stats('default', now() - interval '30 days')}),
  $node->query('SELECT count(*) FROM crabtel.boot_events'), 'rollups count each row once';
is $node->query(q{SELECT * FROM crabtel.source_status WHERE gaps > 0 OR rejected > 0}), q{},
  'no source has a gap or a reject';
is join("\n", log_lines($node, qr/WARNING:|PANIC:(?!.*No space left)/)), q{},
  'the log has no warning, and no PANIC but for room';

done_testing;
