# Each line is stored once through crashes, broken links and a blocked database.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Follower;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Wait;
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);
use Test::More;

my $node = Crabtel::Follower->launch('main', restart_after_crash => 'on');
my ($sshd, $tools) = $node->add_route('ssh');
my $log = Crabtel::AuditFile->new('faults')->add(5);

sub wait_for_ssh_status
{
	my ($condition) = @_;

	return $node->wait_for("SELECT $condition FROM crabtel.source_status WHERE name ~ '^ssh/'");
}

sub lock_audit_log
{
	return open_transaction($node, 'LOCK crabtel_private.audit_log IN SHARE MODE');
}

# While $0.stalls exists, only the start of a file can be read.
append_to_file("$tools/tail", <<~'SH');
	#!/bin/sh
	while [ -e $0.stalls ] && [ $2 != +1 ]; do sleep 0.1; done
	[ ! -e $0.fails ] && exec /usr/bin/tail "$@"
	SH
chmod 0700, "$tools/tail" or die "chmod: $!";

# Once $0.script exists, the next listing of the twins runs it after the shell has found the names.
append_to_file("$tools/stat", <<~'SH');
	#!/bin/sh
	case $* in *twins*) [ -e $0.script ] && mv $0.script $0.ran && sh $0.ran ;; esac
	exec /usr/bin/stat "$@"
	SH
chmod 0700, "$tools/stat" or die "chmod: $!";

$node->follow($log);
$node->has_all('the file is read', $log);

subtest 'a locked table' => sub {
	my $unlock = lock_audit_log();

	$log->add(5);
	$node->has_status('it shows', q{state = 'blocked' AND lag_bytes > 0}, 't', $log);
	$log->add(5)->rotate(qw(copytruncate compress))->add(20);
	$unlock->();
	$node->has_all('reading goes on, past a rotation', $log);
};

subtest 'a link that drops while the table is locked' => sub {
	my $unlock = lock_audit_log();

	$log->add(5);
	wait_for_ssh_status(q{state = 'blocked'});
	$sshd->stop;
	ok wait_for_ssh_status(q{state = 'retrying'}), 'it shows';
	$log->add(5)->rotate('create')->add(5);
	$sshd->start;
	$unlock->();
	$node->has_all('reading goes on', $log);
};

subtest 'a frozen link' => sub {
	my @sessions = descendants($sshd->pid);

	change_setting($node, 'crabtel.sample_timeout', '2s');
	kill 'STOP', $sshd->pid, @sessions;
	$log->add(5);
	ok wait_for_ssh_status(q{last_error_code = 'timeout'}), 'it times out';
	kill 'CONT', $sshd->pid, @sessions;
	change_setting($node, 'crabtel.sample_timeout', '30s');
	$node->has_all('reading goes on', $log);
};

subtest 'tail fails on the box' => sub {
	append_to_file("$tools/tail.fails", q{});
	$log->add(5);
	ok wait_for_ssh_status(q{last_error ~ 'gave less than the file holds'}), 'it shows';
	unlink "$tools/tail.fails" or die "unlink: $!";
	$node->has_all('the file is not taken for truncated', $log);
};

# Write several batches, and return once the first is stored.
sub start_load
{
	my $before = $node->query('SELECT sum(accepted) FROM crabtel.source_status');

	$log->append($log->lines(15_000, 'x' x 200));
	$node->wait_for("SELECT sum(accepted) > $before FROM crabtel.source_status");
	return;
}

subtest 'kill -9 in the middle of a load' => sub {
	my $ingester = $node->worker_pid('ingester');
	my $log_size = -s $node->logfile;

	start_load();
	kill 'KILL', $ingester;
	$node->wait_for_log(qr/ready to accept connections/, $log_size);
	$node->has_all('of the ingester', $log);

	my ($postmaster) = slurp_file($node->data_dir . '/postmaster.pid') =~ /(\d+)/;

	start_load();
	$node->kill9;
	$log->rotate(qw(create compress))->add(5);

	# The old server's processes take a moment to notice, and hold its memory until then.
	wait_until('the server to start', sub { !kill(0, $postmaster) && $node->start(fail_ok => 1) });
	$node->has_all('of the postmaster', $log);
};

$node->wait_for_verdicts;
$node->has_all('nothing is read again later', $log->add(1));
$node->has_status('no gap or reject is reported', 'gaps + rejected', 0, $log);

subtest 'a rotation in the middle of a listing, to a file that begins alike' => sub {
	my $twins = Crabtel::AuditFile->new('twins', identical => 1)->add(20);
	my $path = $twins->path;

	$node->follow($twins);
	$node->has_all('the first file is read', $twins);

	append_to_file("$tools/next", $twins->lines(30));
	append_to_file("$tools/script", "mv $path $path.1; cp $tools/next $path");
	rename "$tools/script", "$tools/stat.script" or die "rename: $!";
	$node->has_all('the second is not taken for it', $twins);
};

subtest 'a long file that was waited for' => sub {
	my $late = Crabtel::AuditFile->new('late');
	my $status = q{FROM crabtel.source_status WHERE name = 'ssh/late'};

	$node->follow($late);
	$node->wait_for("SELECT state = 'waiting' $status");
	append_to_file("$tools/tail.stalls", q{});
	$late->append($late->lines(15_000, 'x' x 200));
	$node->wait_for("SELECT state = 'following' $status");
	is $node->query("SELECT last_error $status"), q{}, 'is not called missing while it is read';
	unlink "$tools/tail.stalls" or die "unlink: $!";
	$node->has_all('and is read whole', $late);
};

done_testing;
