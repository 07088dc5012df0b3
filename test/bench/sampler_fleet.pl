# One sampler keeps 1,000 leases on the 15 s interval while a tenth of them hang.
#
# Each healthy lease has a real session on a real sshd.  Of the others, half never send a
# banner, a quarter log in and get no answer from the shell, and a quarter freeze between samples.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Cluster;
use Crabtel::Fleet;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use List::Util  qw(max);
use Time::HiRes qw(time);

my $INTERVAL = 15;
my $TICKS = 6;

my $node = Crabtel::Cluster->launch('fleet', 'crabtel.sample_interval' => "${INTERVAL}s");
my $healthy = Crabtel::Sshd->new(config => 'MaxStartups 1000');
my $freezing = Crabtel::Sshd->new(config => 'MaxStartups 1000');
my $mute =
  Crabtel::Sshd->new(config => 'MaxStartups 1000', force_command => 'exec cat > /dev/null');
my $silent = Crabtel::SilentListener->new;

report_machine();
my $began = time;
add_leases($node, 'healthy', 900, $healthy);
add_leases($node, 'freezing', 25, $freezing);
add_leases($node, 'mute', 25, $mute);
add_leases($node, 'silent', 50, $silent);
fill_rings($node);
wait_for_fleet($node, $_) for qw(healthy freezing);
report('Time until every lease that answers has a sample', '%.0f s', time - $began);

my $pid = $node->worker_pid('sampler');
my $since = $node->query('SELECT now()');
my $cpu = threads_cpu_seconds($pid);
my $memory = 0;

kill 'STOP', $freezing->pid, descendants($freezing->pid);
for (1 .. $TICKS * $INTERVAL)
{
	sleep 1;
	$memory = max($memory, private_memory($pid));
}
$cpu = threads_cpu_seconds($pid) - $cpu;

# A gap of n intervals, rounded, misses n - 1 ticks.  The last gap runs until now, less the
# time that a sample may wait for its batch.
my ($samples, $missed, $longest) = split /\|/, $node->query(
	q{WITH gaps AS (
		SELECT captured_at,
			lead(captured_at) OVER (PARTITION BY lease_id ORDER BY captured_at) AS next_at
		FROM crabtel.lease_samples
		WHERE lease_id LIKE 'healthy-%'
	)
	SELECT count(next_at), sum(greatest(round(seconds / :interval) - 1, 0)), max(seconds)
	FROM gaps, extract(epoch FROM coalesce(next_at, now() - interval '2 s') - captured_at) AS seconds
	WHERE next_at IS NULL OR next_at > :'since'},
	interval => $INTERVAL,
	since => $since);

report(
	'Leases that hang',
	'%d',
	$node->query(q{SELECT count(*) FROM crabtel.lease_status WHERE last_error_code = 'timeout'}),
	at_least(100));
report("Samples of the 900 healthy leases in $TICKS intervals", '%d', $samples);
report('Ticks that healthy leases missed', '%d', $missed, at_most(0));
report('Longest gap between samples of a healthy lease', '%.2f s', $longest);
report('Private memory of the sampler, at its peak', '%.0f MB', $memory / 1e6, at_most(200));
report('CPU of the sampler, as a share of one core', '%.1f%%', 100 * $cpu / ($TICKS * $INTERVAL));
report('Restarts of the sampler', '%d', worker_figure($node, 'sampler', 'starts') - 1, at_most(0));
finish_report();
