# What a sample costs the box: our sshd session, its shell and df, beside node_exporter with the
# four collectors that give the same figures.  All are asked once a second, at the same time.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Cluster;
use Crabtel::Fleet;
use Crabtel::NodeExporter;
use Crabtel::Process;
use Crabtel::Sshd;
use HTTP::Tiny;
use List::Util  qw(sum);
use Time::HiRes qw(sleep time);

my $SECONDS = 90;
my @COLLECTORS = qw(cpu loadavg meminfo filesystem);

my $sshd = Crabtel::Sshd->new;
my $node = Crabtel::Cluster->launch('box', 'crabtel.sample_interval' => '1s');

sub exporter
{
	my ($name, $flags, $headers) = @_;

	return {
		name => $name,
		server => Crabtel::NodeExporter->new(collectors => \@COLLECTORS, flags => $flags),
		client => HTTP::Tiny->new(no_proxy => '127.0.0.1', default_headers => $headers)
	};
}

my @exporters = (
	exporter('as Prometheus asks it', [], { 'Accept-Encoding' => 'gzip' }),
	exporter('without gzip or its own metrics', ['--web.disable-exporter-metrics'], {}));

sub scrape
{
	my ($exporter) = @_;

	$exporter->{client}->get($exporter->{server}->url('/metrics'))->{success} or die 'no scrape';
	return;
}

sub cpu_of
{
	my (@pids) = @_;

	return sum(map { threads_cpu_seconds($_) + ended_children_seconds($_) } @pids);
}

# A background job of the shell comes and goes, and counts as its child.
sub session_pids
{
	my %seen;

	for (1 .. 2)
	{
		$seen{$_}++ for grep { process_state($_) =~ /[RS]/ } descendants($sshd->pid);
		sleep 1.5;
	}
	return grep { $seen{$_} == 2 } keys %seen;
}

sub samples_stored
{
	return $node->query('SELECT count(*) FROM crabtel.sandbox_metrics');
}

report_machine();
add_leases($node, 'box', 1, $sshd);
wait_for_fleet($node, 'box');
scrape($_) for @exporters;

my @session = session_pids();
my $samples = -samples_stored();
my $ours = -cpu_of(@session);
$_->{spent} = -cpu_of($_->{server}->pid) for @exporters;

my $began = time;
for my $second (1 .. $SECONDS)
{
	scrape($_) for @exporters;
	sleep $began + $second - time if time < $began + $second;
}

$_->{spent} += cpu_of($_->{server}->pid) for @exporters;
$ours       += cpu_of(@session);
$samples    += samples_stored();

report("The box's CPU per sample of $samples", '%.2f ms', 1000 * $ours / $samples);
for my $exporter (@exporters)
{
	my $theirs = $exporter->{spent} / $SECONDS;

	report("node_exporter, $exporter->{name}", '%.2f ms', 1000 * $theirs);
	report('Times as much', '%.2f', $theirs / ($ours / $samples), at_least(1));
}
report("The session's private memory", '%.1f MB', sum(map { private_memory($_) } @session) / 1e6);
report("node_exporter's", '%.1f MB', private_memory($exporters[0]{server}->pid) / 1e6);
finish_report();
