# How benchmarks measure and report.  A missed target is printed, and fails nothing:
# the figures depend on the machine and on what else it does.
package Crabtel::Bench;

use strict;
use warnings;

use Exporter                qw(import);
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;
use Time::HiRes qw(time);

our @EXPORT = qw(at_least at_most finish_report median report report_machine seconds_of);

sub report_machine
{
	my @models = slurp_file('/proc/cpuinfo') =~ /^model name\s*: (.*)/mg;
	my ($load) = split q{ }, slurp_file('/proc/loadavg');

	note sprintf '%d x %s, load %s at the start', scalar @models, $models[0] // 'CPU', $load;
	return;
}

# One line of the report.  $target comes from at_least() or at_most().
sub report
{
	my ($what, $format, $value, $target) = @_;
	my $line = sprintf '%-56s %12s', $what, sprintf $format, $value;

	if ($target)
	{
		$line .= sprintf "   target: %s $format, %s", $target->{words}, $target->{limit},
		  $target->{holds}->($value) ? 'met' : 'MISSED';
	}
	note $line;
	return;
}

sub seconds_of
{
	my ($work) = @_;
	my $began = time;

	$work->();
	return time - $began;
}

sub at_least
{
	my ($limit) = @_;

	return { words => 'at least', limit => $limit, holds => sub { shift() >= $limit } };
}

sub at_most
{
	my ($limit) = @_;

	return { words => 'at most', limit => $limit, holds => sub { shift() <= $limit } };
}

sub median
{
	my (@values) = @_;

	return (sort { $a <=> $b } @values)[ @values / 2 ];
}

# PostgreSQL::Test::Utils takes a script without a test for a failed one.
sub finish_report
{
	pass 'the benchmark ran to its end';
	done_testing;
	return;
}

1;
