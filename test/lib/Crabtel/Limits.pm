# Trying limits on a Crabtel::Cluster whose processes have little memory to spare.
package Crabtel::Limits;

use strict;
use warnings;

use Crabtel::Operator;
use Crabtel::Process;
use Exporter                qw(import);
use PostgreSQL::Test::Utils qw(slurp_file system_log system_or_bail);
use Test::More;

our @EXPORT = qw(cap_memory has_edge has_survived padded $KIB $MIB);
our ($KIB, $MIB) = (1024, 1024 * 1024);

my $WORKERS = q{SELECT name, pid FROM crabtel.workers ORDER BY name};

# Bound the private memory of each process, present and future.
sub cap_memory
{
	my ($node, $bytes) = @_;
	my ($postmaster) = slurp_file($node->data_dir . '/postmaster.pid') =~ /(\d+)/;
	my @prlimit = ('prlimit', "--data=$bytes:", '--pid');

	wait_for_workers($node, 'running');
	$node->{capped_workers} //= $node->query($WORKERS);
	system_or_bail(@prlimit, $postmaster);

	# One may have ended meanwhile.
	system_log(@prlimit, $_) for descendants($postmaster);
	return;
}

# $try takes a size and tells what came of it.  That is $within at the limit, and $past one beyond.
sub has_edge
{
	my ($what, $limit, $try, $within, $past) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	for my $case ([ $limit, $within ], [ $limit + 1, $past ])
	{
		my ($size, $expected) = @$case;

		(ref $expected ? \&like : \&is)->($try->($size), $expected, "$what: $size");
	}
	return;
}

# A text, and blank lines up to a size.
sub padded
{
	my ($text, $size) = @_;

	return $text . "\n" x ($size - length $text);
}

sub has_survived
{
	my ($node) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	is($node->query($WORKERS), $node->{capped_workers}, 'no worker has ended');
	is(join("\n", log_lines($node, qr/PANIC|by signal|TRAP/)), q{}, 'no process has crashed');
	return;
}

1;
