# Leases and the processes that sandboxes name feed the history, and no other process does.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakeBoxes;
use Crabtel::Operator;
use Crabtel::Sshd;
use Crabtel::Wait;
use PostgreSQL::Test::Utils;
use Test::More;

my $BOOT = '5f0c2c86-4603-4249-b99d-028a224411fd';
my $PID = 4242;

my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.process_interval' => '300ms',
	'crabtel.sample_interval' => '500ms',
	'crabtel.sample_timeout' => '1min');

# The stat file of a made-up process with 3 pages, which started so many ticks after the boot.
sub stat_file
{
	my ($started, $pid) = @_;

	$pid //= $PID;
	return (
		"proc/$pid/stat" => "$pid (vm) S 1 1 1 0 -1 0 0 0 0 0 70 30 0 0 20 0 2 0 $started 9 3 0\n");
}

my %FAKE = (
	'proc/1/stat' => q{},
	'proc/self/smaps' => "Size: 4 kB\nKernelPageSize: 64 kB\n",
	'proc/sys/kernel/random/boot_id' => "$BOOT\n",
	stat_file(100));
my $sshd = Crabtel::Sshd->new;
my $boxes = Crabtel::FakeBoxes->new(
	{
		(map { $_ => { files => \%FAKE } } qw(steady reused rebooted late)),
		busybox => { files => \%FAKE, sh => '/bin/busybox sh' },
		hidden => { files => { %FAKE, 'proc/1/stat' => undef, "proc/$PID/stat" => undef } }
	});

# Works for a moment on each line that it reads, under a misleading name.
my $PROGRAM = <<'PERL';
$0 = "a) Z 1\n|absent)";
while (<STDIN>) { my $until = (times)[0] + 0.1; 1 while (times)[0] < $until }
PERL

sub name_process
{
	my ($sandbox, $pid, $lease) = @_;

	$node->query(
		q{INSERT INTO crabtel.sandboxes (workspace_id, id, pid, via_lease)
		  VALUES ('vms', :'id', :pid, nullif(:'lease', ''))},
		id => $sandbox,
		pid => $pid,
		lease => $lease // q{});
	return;
}

# The sandbox comes to have this state, for a reason that matches.
sub comes_to
{
	my ($sandbox, $state, $reason, $name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	return like(
		$node->wait_for(
			q{SELECT concat_ws(': ', pid_state, pid_error) FROM crabtel.sandboxes
			  WHERE workspace_id = 'vms' AND id = :'id' AND pid_state = :'state'},
			id => $sandbox,
			state => $state),
		$reason,
		$name);
}

sub has_history
{
	my ($sandbox, $condition, $name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	return ok(
		$node->wait_for(
			"SELECT count(*) > 0 FROM crabtel.sandbox_metrics WHERE sandbox_id = :'id' AND $condition",
			id => $sandbox),
		$name);
}

sub since_now
{
	return sprintf q{ts > '%s'}, $node->query('SELECT now()');
}

$node->add_lease('box', $sshd, slug => 'blue-crab', workspace_id => 'fleet');
$node->add_lease($_, $boxes, ssh_user => $_) for qw(steady reused rebooted busybox hidden);

subtest 'a lease' => sub {
	has_history(
		'box',
		q{(ts, workspace_id, cpu_pct, mem_bytes) IN (
			SELECT captured_at, 'fleet', cpu_pct, memory_used_bytes FROM crabtel.lease_samples)},
		'its samples become history');

	my $commit = open_transaction($node, 'LOCK crabtel.sandboxes');
	my $since = since_now();
	$node->wait_for(q{SELECT last_error FROM crabtel.workers WHERE last_error ~ 'history'});
	$node->wait_for_samples('box');
	my $until = $node->query('SELECT now()');
	$commit->();
	has_history('box', "$since AND ts < '$until'", 'a lock delays that, and not the ring');
};

subtest 'a real process' => sub {
	my $pid = open my $input, '|-', $^X, '-e', $PROGRAM    ## no critic (RequireBriefOpen)
	  or die "could not start a process: $!";

	wait_until('its name', sub { slurp_file("/proc/$pid/stat") =~ /absent.* S /s });
	name_process('here', $pid);
	name_process('there', $pid, 'blue-crab');
	comes_to($_, 'running', qr/^running$/, "$_: it is found") for qw(here there);

	my ($resident, $virtual) =
	  map { slurp_file("/proc/$pid/status") =~ /^$_:\s+(\d+)/m } qw(VmRSS VmSize);
	my $near_rss = "BETWEEN $resident * 512 AND $resident * 2048";
	is( $node->query(
			"SELECT host_rss_bytes $near_rss, host_vsz_bytes / 1024, threads FROM crabtel.process_metrics($pid)"
		),
		"t|$virtual|1",
		'process_metrics() agrees with /proc, whatever the name');

	syswrite $input, "\n";
	for my $sandbox (qw(here there))
	{
		has_history(
			$sandbox,
			"workspace_id = 'vms' AND cpu_pct > 0 AND mem_bytes $near_rss
			 AND disk_wr_bytes >= 0 AND net_rx_bytes IS NULL",
			"$sandbox: its work shows");
		has_history($sandbox, 'cpu_pct = 0', "$sandbox: and so does its rest");
	}
	is($sshd->login_count, 1, 'it cost no login');

	kill 'KILL', $pid;
	comes_to($_, 'gone', qr/has ended$/, "$_: a zombie is gone") for qw(here there);
	close $input;
};

subtest 'what cannot be read says why' => sub {
	name_process('never', 2**31 - 1);
	name_process('never there', 2**31 - 1, 'box');
	name_process('no lease', 1, 'late');
	name_process('hidepid', $PID, 'hidden');
	comes_to($_, 'gone', qr/no process has this pid/, $_) for 'never', 'never there';
	comes_to('no lease', 'unreadable', qr/via_lease is not/, 'a lease that does not exist');
	comes_to('hidepid', 'unreadable', qr/hidepid/, 'a hidden process is not taken for gone');
};

subtest 'a pid that is used again' => sub {
	name_process("on $_", $PID, $_) for qw(steady reused rebooted busybox late);
	comes_to("on $_", 'running', qr/running/, "$_: pinned") for qw(steady reused rebooted busybox);
	has_history(
		'on busybox',
		'mem_bytes = 3 * 65536 AND disk_rd_bytes IS NULL',
		'pages have the size of the box, and unreadable counters are NULL');

	my $dump = PostgreSQL::Test::Utils::tempdir() . '/dump';
	system_or_bail('pg_dump', '--clean', "--file=$dump", $node->connstr('postgres'));
	$node->query('DROP EXTENSION crabtel');
	$node->restart;

	$boxes->put('reused', stat_file(101));
	$boxes->put('rebooted', 'proc/sys/kernel/random/boot_id', $BOOT =~ tr/5/6/r . "\n");
	$boxes->put('late', stat_file(3_840_050));
	my $since = since_now();
	system_or_bail(qw(psql -Xq), "--file=$dump", $node->connstr('postgres'));
	$node->query(
		q{UPDATE crabtel.sandboxes SET pid_set_at = now() - interval '1 min' WHERE id = 'on late'});
	$node->add_lease('late', $boxes, ssh_user => 'late');

	comes_to('on reused', 'gone', qr/another has its pid/, 'is told apart after a restore');
	comes_to('on rebooted', 'gone', qr/rebooted/, 'so is one with the same start in another boot');
	comes_to('on late', 'gone', qr/another has its pid/, 'and one that is younger than the naming');
	has_history('on steady', $since, 'the same process goes on');
	is( $node->query(
			"SELECT count(*) FROM crabtel.sandbox_metrics WHERE sandbox_id ~ '^on (re|late)' AND $since"
		),
		0,
		'the others add no history');

	$node->query(q{UPDATE crabtel.sandboxes SET pid_state = NULL WHERE id = 'on reused'});
	comes_to('on reused', 'running', qr/running/, 'until they are named anew');
};

subtest 'more processes than one question holds' => sub {
	$node->query(
		q{INSERT INTO crabtel.sandboxes (id, pid, via_lease)
		  SELECT 'many-' || number, :pid, 'box' FROM generate_series(1, 1200) AS number},
		pid => $$);
	ok( $node->wait_for(
			q{SELECT every(pid_state = 'running') FROM crabtel.sandboxes WHERE id LIKE 'many-%'}),
		'each gets its turn');
	$node->query(q{DELETE FROM crabtel.sandboxes WHERE id LIKE 'many-%'});
	is(scalar log_lines($node, qr/could not sample/), 0, 'and their answers are no flood');
};

done_testing();
