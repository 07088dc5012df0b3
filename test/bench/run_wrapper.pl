# The figures and the cost of crabtel run, beside GNU time, and BenchExec's runexec if it is installed.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Command;
use Crabtel::Portal;
use File::Temp;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Test::More;

my $MIB = 1 << 20;
my $node = Crabtel::Portal->launch('main', fsync => 'on');
my $on_disk = File::Temp->newdir(DIR => '/var/tmp');

$ENV{CRABTEL_URL} = $node->url;
$ENV{CRABTEL_TOKEN} = $node->add_member('ci', 'writer', 'default');
$ENV{CRABTEL_CGROUP} = $ENV{DELEGATED_CGROUP};

# Each runs a command, and returns its output, peak bytes and CPU seconds.
my %tools = (
	'GNU time' => sub {
		my ($output, $errors) = run_command([ qw(/usr/bin/time -f), '%M %U %S', @_ ]);
		my ($kibibytes, $user, $system) = split q{ }, $errors;

		return ($output, $kibibytes << 10, $user + $system);
	});

for my $method (qw(cgroup proc))
{
	$tools{"crabtel, $method"} = sub {
		my $call = measured('--method', $method, '--', @_);
		my $figures = $call->{figures};

		die "no $method: $call->{stderr}" if $figures->{method} ne $method;
		return (
			$call->{stdout},
			$figures->{peak_memory_bytes},
			$figures->{cpu_user_seconds} + $figures->{cpu_system_seconds});
	};
}

$tools{runexec} = sub {
	my ($told) = run_command([ qw(runexec --no-container --output), "$on_disk/output", '--', @_ ]);

	return (
		slurp_file("$on_disk/output") =~ s/.*\n(?=.)//sr,
		$told =~ /^memory=(\d+)/m,
		$told =~ /^cputime=([\d.]+)/m);
  }
  if grep { -x "$_/runexec" } split /:/, $ENV{PATH};

report_machine();
note 'runexec is not installed' if !$tools{runexec};

my $neighbour = start_crabtel(qw(run -- perl -e), '$x = "x"; $x x= 4 << 30; sleep 600');

for my $scenario (
	qw(spike together brief_together in_turn shared_forks writing_forks shared_memory orphan file_copy)
  )
{
	for my $tool (sort keys %tools)
	{
		my ($output, $peak) = $tools{$tool}->(known_load(), $scenario, 300, "$on_disk/file");
		my ($truth) = split q{ }, $output;

		report(
			sprintf('%s (%d MiB): error of %s', $scenario, $truth / $MIB, $tool),
			'%.1f MiB',
			abs($peak - $truth) / $MIB,
			$tool =~ /crabtel/ ? at_most(max(8, $truth / $MIB / 20)) : ());
	}
}

$neighbour->{harness}->signal('TERM');
finish_crabtel($neighbour);

for my $tool (sort keys %tools)
{
	my ($output, undef, $seconds) = $tools{$tool}->(known_load(), 'cpu', 1000);
	my (undef, $truth) = split q{ }, $output;

	report(
		"CPU with an orphan: error of $tool",
		'%.2f%%',
		100 * abs($seconds / $truth - 1),
		$tool =~ /crabtel/ ? at_most(2) : ());
}

# A shell starts them, since a fork of this process would cost more than they do.
sub milliseconds_for
{
	my ($command) = @_;

	return median(
		map {
			seconds_of(
				sub {
					system_or_bail(qw(sh -c),
						"for n in \$(seq 20); do $command 2> /dev/null; done");
				})
		} 1 .. 7) * 50;
}

my $bare = milliseconds_for('/bin/true');
report('time added to a command: GNU time',
	'%.1f ms', milliseconds_for('/usr/bin/time /bin/true') - $bare);
report(
	"time added, with the report: crabtel, $_",
	'%.1f ms', milliseconds_for("crabtel run --method $_ -- /bin/true") - $bare,
	at_most(20)) for qw(cgroup proc);

# The command reads the clocks of its wrapper's threads.
for my $method (qw(cgroup proc))
{
	for my $count (1, 50)
	{
		my $call = crabtel(qw(run --method),
			$method, qw(-- sh -c),
			'for n in $(seq "$0"); do sleep 20 & done; wait; cat /proc/$PPID/task/*/schedstat',
			$count);
		my $nanoseconds = 0;

		$nanoseconds += $_ for $call->{stdout} =~ /^(\d+)/mg;
		report(
			"share of a core over 20 s, $count processes: $method",
			'%.2f%%', $nanoseconds / 20e7,
			at_most(1));
	}
}

finish_report();
