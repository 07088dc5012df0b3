# The crabtel command through libpq, by way of contrib/crabtel.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Sshd;
use Crabtel::Wait;
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

# With so long an interval, a snapshot exists only because a run asked for it.
my $node = Crabtel::Cluster->launch('main', 'crabtel.sample_interval' => '1h');
my $sshd = Crabtel::Sshd->new;
my $folder = PostgreSQL::Test::Utils::tempdir;
my $odd_name = q{o'brien"; \q :x $(y)};

my $PATH = $ENV{PATH};

$ENV{PGPORT} = $node->port;
$ENV{CRABTEL_SPOOL} = "$folder/spool";
$node->add_lease('box', $sshd, slug => 'blue-crab');
$node->add_lease('locked', $sshd, ssh_user => 'stranger');
$node->add_lease($odd_name);
$node->wait_for(q{SELECT captured_at FROM crabtel.lease_status WHERE id = 'box'});

# In a session of its own, so that it makes no difference whether we have a terminal.
sub start_crabtel
{
	my ($input, @arguments) = @_;
	my $call = {};

	$call->{harness} = IPC::Run::start([ 'setsid', 'contrib/crabtel', @arguments ],
		\$input, \$call->{stdout}, \$call->{stderr},
		IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default));
	return $call;
}

sub finish_crabtel
{
	my ($call) = @_;

	$call->{harness}->finish;
	$call->{status} = $call->{harness}->full_result(0) >> 8;
	return $call;
}

sub crabtel
{
	my @arguments = @_;

	return finish_crabtel(start_crabtel(q{}, @arguments));
}

sub last_run
{
	my ($columns) = @_;

	return $node->query("SELECT $columns FROM crabtel.runs ORDER BY started_at DESC LIMIT 1");
}

subtest 'usage' => sub {
	like(crabtel('--help')->{stdout}, qr/^usage: crabtel status/, '--help explains');
	is(crabtel(@{$_})->{status}, 2, "'crabtel @{$_}' is a usage error")
	  for [], ['dance'], [qw(status a b)], [qw(run box true)], [qw(run box --)];
};

subtest 'status' => sub {
	my $error = $node->wait_for_error('locked');

	like(crabtel('status')->{stdout}, qr/^ blue-crab .* live/m, 'shows the fleet');
	like(
		crabtel('status', 'blue-crab')->{stdout},
		qr/\Aload=\S+ mem=\S+ disk=\S+ uptime=\S+ telemetry=\S+\nlive.*\n\z/,
		'shows the line and the pills of one lease');
	is(crabtel('status', 'locked')->{stdout}, "no signal\nerror: $error\n", 'says why not');
	is(crabtel('status', $odd_name)->{stdout}, "no signal\n", 'takes any text as a name');

	my $unknown = crabtel('status', 'nowhere');
	is($unknown->{status}, 1, 'fails for an unknown lease');
	like($unknown->{stderr}, qr/"nowhere" does not exist/, 'and names it');
};

subtest 'run' => sub {
	my $call = finish_crabtel(
		start_crabtel("in\0put", qw(run blue-crab -- sh -c), 'cat; echo oops >&2; exit 7'));

	is($call->{status}, 7, 'exits as the command did');
	is($call->{stdout}, "in\0put", 'leaves input and output to the command');
	like(
		$call->{stderr},
		qr/\Aoops\nrun_\w+ resources=load=.* mem_delta=\S+ mem_peak=\S+B\n\z/,
		'reports on standard error');
	is(last_run('lease_id, state, exit_code'), 'box|failed|7', 'records the outcome');

	$call = crabtel(qw(run box -- psql -XAtc),
		'SELECT start_snapshot IS NOT NULL FROM crabtel.runs WHERE ended_at IS NULL');
	is($call->{stdout}, "t\n", 'starts the command only after the start snapshot');
	is(last_run('state, end_snapshot IS NOT NULL'), 'succeeded|t', 'waits for the end snapshot');

	is(crabtel(qw(run box -- no-such-program))->{status}, 127, 'a missing program is 127');
	is(last_run('exit_code'), 127, 'and is recorded so');
};

subtest 'run without telemetry' => sub {
	my @words = ('true', $odd_name, q{}, "two\nlines", '--help');
	my $call = crabtel('run', $odd_name, '--', @words);

	is($call->{status}, 0, 'succeeds');
	like($call->{stderr}, qr/\Arun_\w+ no telemetry\n\z/, 'says that there is none');
	is(last_run(q{array_to_string(command, '|')}), join('|', @words), 'stores each word as typed');
};

subtest 'a run that cannot be recorded' => sub {
	is(crabtel(qw(run nowhere -- touch), "$folder/ran")->{status}, 125, 'exits with 125');
	ok(!-e "$folder/ran", 'does not start the command');
};

subtest 'signals' => sub {
	for my $case (
		[ INT => 130, 'touch "$0"; exec sleep 600' ],
		[ TERM => 143, 'touch "$0"; exec sleep 600' ],
		[ TERM => 9, 'trap "exit 9" TERM; touch "$0"; while :; do sleep 0.1; done' ])
	{
		my ($signal, $status, $script) = @{$case};
		my $ready = "$folder/ready_$status";
		my $call = start_crabtel(q{}, qw(run box -- sh -c), $script, $ready);

		wait_until('the command to start', sub { -e $ready });
		$call->{harness}->signal($signal);
		is(finish_crabtel($call)->{status}, $status, "SIG$signal reaches the command");
		is(last_run('state, exit_code'), "failed|$status", "the run ends with $status");
	}

	is(crabtel(qw(run box -- sh -c), 'kill -TERM 0')->{status},
		143, 'a signal to the whole process group does not cost the exit status');
};

subtest 'the figures are the command\'s own' => sub {
	my $call =
	  crabtel(qw(run box -- perl -e), '$x = "a"; $x x= 100 << 20; select undef, undef, undef, 0.3');

	like($call->{stderr}, qr/ mem_peak=10\d\.\dMiB\n\z/, 'in its line');
	like(
		crabtel(qw(history box))->{stdout},
		qr/\A(?:.*\n){2}.*\| 10\d\.\dMiB/,
		'and in the history');
	is( last_run(
			'extract(epoch FROM ended_at - started_at) = (SELECT wall_seconds::numeric FROM crabtel.run_profiles WHERE run_id = id)'
		),
		't',
		'the waits for snapshots are no part of its time');

	crabtel(qw(run box -- ssh -V));
	is( last_run(
			'(SELECT (method, peak_memory_bytes) FROM crabtel.run_profiles WHERE run_id = id)'),
		'(remote,)',
		'those of ssh are not taken for those of what it runs');
};

subtest 'without the program' => sub {
	local $ENV{PATH} = "$folder/bin";

	mkdir $ENV{PATH};
	symlink((grep { -x } map { "$_/psql" } split /:/, $PATH)[0], "$ENV{PATH}/psql");
	symlink "/usr/bin/$_", "$ENV{PATH}/$_" for qw(bash dirname sleep);
	system_or_bail(qw(/bin/cp contrib/crabtel), $folder);
	like(
		(run_command([ "$folder/crabtel", qw(run box -- sleep 0) ]))[1],
		qr/\Arun_\w+ resources=load=/,
		'contrib/crabtel records a run with psql alone');
};

subtest 'history' => sub {
	my $of_box = crabtel('history', 'blue-crab')->{stdout};

	like(crabtel('history')->{stdout}, qr/blue-crab.*o'brien/s, 'lists all runs, newest first');
	like($of_box, qr/exit 7/, 'lists the runs of one lease');
	unlike($of_box, qr/o'brien/, 'and no others');
};

subtest 'ingest' => sub {
	my $line = qq({"op":"o'k \\\\q :x","unix":1778139738}\n);
	my $gzipped = q{};

	IPC::Run::run(['gzip'], \($line x 2), \$gzipped);
	my $good = finish_crabtel(start_crabtel($gzipped, qw(ingest forkd_audit), $odd_name));
	is("$good->{status} $good->{stdout}", "0 accepted=2 rejected=0\n", 'takes gzipped input');
	is( $node->query(
			q{SELECT DISTINCT action FROM crabtel.audit_log WHERE workspace_id = :'name'},
			name => $odd_name),
		q{o'k \q :x},
		'and stores it unchanged, in the workspace');

	my $mixed = finish_crabtel(start_crabtel("$line\{}\n", qw(ingest forkd_audit)));
	is("$mixed->{status} $mixed->{stdout}", "3 accepted=1 rejected=1\n", 'tells of rejects');
	like($mixed->{stderr}, qr/line 2: "op" is missing/, 'and of their cause');
	is(crabtel(qw(ingest nonsense))->{status}, 1, 'fails for an unknown kind');
};

done_testing();
