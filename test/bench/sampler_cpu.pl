# The sampler's CPU per stored sample, beside that of one command over multiplexed OpenSSH.
#
# The sampler's figure is its whole process: SSH, parsing, triggers, trimming, commits and idle
# wake-ups.  OpenSSH's is the client and the master; it stores nothing.  Neither counts the box
# or the login, and the sampler's leaves out the server's WAL writer and autovacuum.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Cluster;
use Crabtel::Fleet;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Sshd;
use Crabtel::Wait;
use IPC::Run;
use List::Util qw(sum);
use PostgreSQL::Test::Utils;

my $COMMANDS = 100;
my $TARGET_RATIO = 40;

my $sshd = Crabtel::Sshd->new(config => 'MaxStartups 1000');

sub openssh_cpu_per_command
{
	my %lease = $sshd->lease_columns;
	my $socket = PostgreSQL::Test::Utils::tempdir_short() . '/master';
	my $known_hosts =
	  secret_file('known_hosts', "[$lease{host}]:$lease{ssh_port} $lease{ssh_host_key}\n");
	my @ssh = (
		qw(ssh -F none -o BatchMode=yes -o IdentitiesOnly=yes -o IdentityAgent=none),
		'-o', "UserKnownHostsFile=$known_hosts",
		'-i', $lease{ssh_key_path}, '-S', $socket,
		'-p', $lease{ssh_port}, "$lease{ssh_user}\@$lease{host}");
	my $master = IPC::Run::start([ @ssh, qw(-M -N) ]);

	wait_until('the master to log in', sub { -S $socket });
	my (undef, $status) = run_command([ @ssh, qw(-O check) ]);
	my ($pid) = $status =~ /pid=(\d+)/ or die "no master: $status";

	# A shell starts the clients, because a fork of Perl would add to their bill.
	my $spent = sub { sum(threads_cpu_seconds($pid), (times)[ 2, 3 ]) };
	my $before = $spent->();
	system_or_bail('sh', '-ec', 'for run in $(seq "$0"); do "$@" > /dev/null; done',
		$COMMANDS, @ssh, 'cat /proc/loadavg /proc/uptime /proc/meminfo; df -Pk /');
	my $seconds = $spent->() - $before;

	$master->kill_kill;
	return $seconds / $COMMANDS;
}

sub sampler_cpu_per_sample
{
	my ($leases, $interval, $seconds) = @_;
	my $node = Crabtel::Cluster->launch("leases_$leases", 'crabtel.sample_interval' => $interval);

	add_leases($node, 'box', $leases, $sshd);
	fill_rings($node);
	wait_for_fleet($node, 'box');
	wait_for_heartbeats($node);

	my $pid = $node->worker_pid('sampler');
	my $before = threads_cpu_seconds($pid);
	my $processed = worker_figure($node, 'sampler', 'processed');
	sleep $seconds;
	my $spent = threads_cpu_seconds($pid) - $before;
	my $stored = worker_figure($node, 'sampler', 'processed') - $processed;

	$node->stop;
	return ($spent / $stored, $stored);
}

# OpenSSH is measured before and after, as the machine's pace may drift.
sub compare
{
	my ($title, @fleet) = @_;
	my $openssh = openssh_cpu_per_command();
	my ($sampler, $stored) = sampler_cpu_per_sample(@fleet);

	$openssh = ($openssh + openssh_cpu_per_command()) / 2;
	report("$title: OpenSSH, CPU per command", '%.3f ms', $openssh * 1000);
	report("$title: sampler, CPU per sample of $stored", '%.3f ms', $sampler * 1000);
	report("$title: ratio", '%.0f', $openssh / $sampler, at_least($TARGET_RATIO));
	return;
}

report_machine();
compare('1 lease at 100 ms', 1, '100ms', 30);
compare('10 leases at 100 ms', 10, '100ms', 20);
compare('1,000 leases at 15 s', 1000, '15s', 45);
finish_report();
