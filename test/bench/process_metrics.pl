# The time of process_metrics() as a client sees it, in turns with that of SELECT 1.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Cluster;

my $CALLS = 5000;
my $TARGET_MS = 3;

my $node = Crabtel::Cluster->launch('main');
my $pid = $node->worker_pid('sampler');
my $turn = "SELECT 1;\nSELECT * FROM crabtel.process_metrics($pid);\n";
my @times = $node->query("\\timing on\n" . $turn x $CALLS) =~ /^Time: ([\d.]+) ms/mg;

sub quantile
{
	my ($place_in_turn, $fraction) = @_;
	my @sorted = sort { $a <=> $b } map { $times[ 2 * $_ + $place_in_turn ] } 0 .. $CALLS - 1;

	return $sorted[ $fraction * $#sorted ];
}

report_machine();
report('SELECT 1: p50', '%.3f ms', quantile(0, 0.5));
report('SELECT 1: p95', '%.3f ms', quantile(0, 0.95));
report('process_metrics(): p50', '%.3f ms', quantile(1, 0.5));
report('process_metrics(): p95', '%.3f ms', quantile(1, 0.95), at_most($TARGET_MS));
finish_report();
