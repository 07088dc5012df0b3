# Processes: starting and signalling them, and what /proc says about them.
package Crabtel::Process;

use strict;
use warnings;

use Exporter                qw(import);
use List::Util              qw(sum0);
use POSIX                   ();
use PostgreSQL::Test::Utils qw(slurp_file);

our @EXPORT = qw(cpu_seconds descendants descriptor_count descriptor_targets ended_children_seconds
  family_cpu_seconds kill_family peak_memory private_memory process_state read_proc signal_family
  spawn_child threads_cpu_seconds);

# CPU time so far, user and system.  schedstat counts nanoseconds; stat only ticks.
sub cpu_seconds
{
	my ($pid) = @_;
	my ($nanoseconds) = split q{ }, slurp_file("/proc/$pid/schedstat");

	return $nanoseconds / 1e9;
}

# CPU time so far of all threads of a process, user and system, to the nanosecond.
sub threads_cpu_seconds
{
	my ($pid) = @_;

	return sum0(map { (split q{ }, slurp_file($_))[0] } glob "/proc/$pid/task/*/schedstat") / 1e9;
}

# CPU time of the children that it has reaped.  Only in ticks, but summed before they are rounded.
sub ended_children_seconds
{
	my ($pid) = @_;

	return _ticks_to_seconds((_stat_fields($pid))[ 13, 14 ]);
}

# CPU time of a process and all below it, with those that have ended.
sub family_cpu_seconds
{
	my ($pid) = @_;

	return _ticks_to_seconds(map { (_stat_fields($_))[ 11 .. 14 ] } $pid, descendants($pid));
}

sub _ticks_to_seconds
{
	my (@ticks) = @_;

	return sum0(@ticks) / POSIX::sysconf(POSIX::_SC_CLK_TCK());
}

# The letter that ps shows; empty if the process has ended.
sub process_state
{
	my ($pid) = @_;

	return (_stat_fields($pid))[0] // q{};
}

# Those after the name, which may itself have spaces and brackets.
sub _stat_fields
{
	my ($pid) = @_;

	return split q{ }, read_proc("$pid/stat") =~ s/.*\)//sr;
}

# Empty if the process has ended.
sub read_proc
{
	my ($path) = @_;

	return eval { slurp_file("/proc/$path") } // q{};
}

# Bytes that are the process's own: neither shared buffers nor mapped files.
sub private_memory
{
	my ($pid) = @_;

	return (_heap_meter($pid))[0] // _status_bytes($pid, qr/RssAnon|VmSwap/);
}

# The most bytes that it has held so far.
sub peak_memory
{
	my ($pid) = @_;

	return (_heap_meter($pid))[1] // _status_bytes($pid, qr/VmHWM/);
}

sub _status_bytes
{
	my ($pid, $names) = @_;

	return 1024 * sum0(slurp_file("/proc/$pid/status") =~ /^$names:\s+(\d+)/mg);
}

# A sanitized server counts its own bytes, now and at their peak; see test/sanitize/heap.c.
sub _heap_meter
{
	my ($pid) = @_;
	my $meter = "$ENV{HEAP_METERS}/$pid";

	return -e $meter ? unpack 'q2', slurp_file($meter) : ();
}

sub descriptor_count
{
	my ($pid) = @_;

	opendir my $folder, "/proc/$pid/fd" or die "no process $pid: $!";
	return scalar grep { /^\d/ } readdir $folder;
}

# What a process has open: paths, and names such as "socket:[123]".
sub descriptor_targets
{
	my ($pid) = @_;

	return map { readlink($_) // () } glob "/proc/$pid/fd/*";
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

# Run a sub in a new process.  That must not run the test's END blocks, which stop its servers.
sub spawn_child
{
	my ($work) = @_;
	my $pid = fork // die "could not fork: $!";

	return $pid if $pid;
	local @SIG{qw(INT PIPE TERM __DIE__)} = ('DEFAULT') x 4;
	return POSIX::_exit(eval { $work->(); 1 } ? 0 : 1);
}

# Signal a process and all below it.  It is stopped first, so that it starts no more.
sub signal_family
{
	my ($signal, $pid) = @_;

	kill 'STOP', $pid;
	kill $signal, descendants($pid), $pid;
	return;
}

# End a child of ours and all below it.
sub kill_family
{
	my ($pid) = @_;

	signal_family('KILL', $pid);
	waitpid $pid, 0;
	return;
}

1;
