# What /proc says about a process.
package Crabtel::Process;

use strict;
use warnings;

use Exporter                qw(import);
use List::Util              qw(sum0);
use PostgreSQL::Test::Utils qw(slurp_file);

our @EXPORT = qw(cpu_seconds descendants descriptor_count kill_family private_memory);

# CPU time so far, user and system.  schedstat counts nanoseconds; stat only ticks.
sub cpu_seconds
{
	my ($pid) = @_;
	my ($nanoseconds) = split q{ }, slurp_file("/proc/$pid/schedstat");

	return $nanoseconds / 1e9;
}

# Bytes that are the process's own: neither shared buffers nor mapped files.
sub private_memory
{
	my ($pid) = @_;

	return 1024 * sum0(slurp_file("/proc/$pid/status") =~ /^(?:RssAnon|VmSwap):\s+(\d+)/mg);
}

sub descriptor_count
{
	my ($pid) = @_;

	opendir my $folder, "/proc/$pid/fd" or die "no process $pid: $!";
	return scalar grep { /^\d/ } readdir $folder;
}

# The pids of a process's children, their children, and so on.
sub descendants
{
	my ($pid) = @_;
	my (%children, @found);

	open my $ps, '-|', qw(ps -e -o ppid= -o pid=) or die "could not run ps: $!";
	my @pairs = map { [split] } <$ps>;
	close $ps;
	push @{ $children{ $_->[0] } }, $_->[1] for @pairs;

	my @parents = ($pid);
	while (@parents = map { @{ $children{$_} // [] } } @parents)
	{
		push @found, @parents;
	}
	return @found;
}

# End a child of ours and all below it.  It is stopped first, so that it starts no more.
sub kill_family
{
	my ($pid) = @_;

	kill 'STOP', $pid;
	kill 'KILL', descendants($pid), $pid;
	waitpid $pid, 0;
	return;
}

1;
