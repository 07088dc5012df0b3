# The figures of crabtel run are those of commands whose use is known, by both methods.  No server answers.
use strict;
use warnings;

use Crabtel::Command;
use Crabtel::Wait;
use File::Temp;
use List::Util qw(max sum);
use PostgreSQL::Test::Utils;
use Test::More;

my $MIB = 1 << 20;
my $delegated = $ENV{DELEGATED_CGROUP}
  or die 'no memory cgroup could be delegated to the tests; see docs/testing.md';

# /tmp may be memory.
my $on_disk = File::Temp->newdir(DIR => '/var/tmp');

$ENV{PGHOST} = "$on_disk";
$ENV{CRABTEL_CGROUP} = $delegated;

sub is_near
{
	my ($got, $expected, $tolerance, $name) = @_;

	return ok(abs($got - $expected) <= $tolerance, $name) || diag "got $got, expected $expected";
}

# A cgroup that holds 64 MiB, and no swap.
sub small_cgroup
{
	my ($name) = @_;
	my $path = "$delegated/$name-$$";

	mkdir $path or die "could not make $path: $!";
	for my $limit (qw(memory.limit_in_bytes memory.memsw.limit_in_bytes memory.max))
	{
		append_to_file("$path/$limit", 64 * $MIB) if -e "$path/$limit";
	}
	append_to_file("$path/memory.swap.max", 0) if -e "$path/memory.swap.max";
	return $path;
}

my $neighbour = start_crabtel(
	qw(run -- perl -e),
	'my $held = "x"; $held x= 400 << 20; open my $ready, ">", shift; sleep 600',
	"$on_disk/ready");
wait_until('the neighbour', sub { -e "$on_disk/ready" });

for my $method (qw(proc cgroup))
{
	subtest "by $method, beside a large neighbour" => sub {
		my $run = sub { measured('--method', $method, '--', known_load(), @_, "$on_disk/file") };

		for my $scenario (
			qw(spike together in_turn shared_forks writing_forks shared_memory borrowed_memory orphan)
		  )
		{
			my $call = $run->($scenario, 64);
			my ($peak) = split q{ }, $call->{stdout};

			is_near(
				$call->{figures}{peak_memory_bytes},
				$peak,
				max(8 * $MIB, $peak / 20),
				"the peak of $scenario");
		}

		my $copy = $run->('file_copy', 128)->{figures};
		is($copy->{method}, $method, 'the method is told');
		cmp_ok($copy->{peak_memory_bytes}, '<', 8 * $MIB,
			'file cache is not memory, mapped or not');
		is_near($copy->{written_bytes}, 128 * $MIB, 4 * $MIB, 'the bytes written');
		is($copy->{oom_kills}, 0, 'nothing was killed') if $method eq 'cgroup';

		my $spun = $run->('cpu', 300);
		my (undef, $seconds) = split q{ }, $spun->{stdout};
		is_near(
			$spun->{figures}{cpu_user_seconds} + $spun->{figures}{cpu_system_seconds},
			$seconds,
			$seconds / 50,
			'CPU time, with that of an orphan');
	};
}

$neighbour->{harness}->signal('TERM');
finish_crabtel($neighbour);

subtest 'what is left running' => sub {
	my $script = 'dd if=/dev/zero of="$0" bs=1M count=16 conv=fsync 2> /dev/null
		(dd if="$0" of=/dev/null bs=1M iflag=direct 2> /dev/null; touch "$0.read"; exec sleep 600) >&- 2>&- &
		echo $!; until [ -e "$0.read" ]; do sleep 0.02; done';
	my $call = measured(qw(-- sh -c), $script, "$on_disk/left");
	my ($daemon) = $call->{stdout} =~ /(\d+)/;

	is_near($call->{figures}{read_bytes}, 16 * $MIB, 2 * $MIB, 'counts so far');
	unlike(slurp_file("/proc/$daemon/cgroup"), qr/crabtel-run/, 'and leaves the cgroup');
	ok(kill('TERM', $daemon), 'alive');
	is_deeply([ glob "$delegated/crabtel-$call->{id}*" ], [], 'which is removed');
};

subtest 'an OOM kill' => sub {
	my @hungry = (qw(-- sh -c), '"$0" spike 200; exit $?', known_load());
	my $limited = small_cgroup('parent');
	my $call = measured({ CRABTEL_CGROUP => $limited }, @hungry);

	is("@{$call->{figures}}{qw(method oom_kills exit_code)}",
		'cgroup 1 137', 'is counted in a cgroup');
	like($call->{stderr}, qr/ oom_kills=1 /, 'and told in the closing line');
	is_near($call->{figures}{peak_memory_bytes}, 60 * $MIB, 8 * $MIB, 'with the peak at the limit');
	rmdir $limited;

	my $inside = sub {
		my @command = @_;
		my $home = small_cgroup('home');
		my ($output) = run_command(
			[
				qw(sh -c),
				'echo $$ > "$0/cgroup.procs"; exec crabtel run --method proc --json - "$@"',
				$home, @command
			]);

		wait_until('the cgroup to empty', sub { rmdir $home });
		return $output;
	};
	like(
		$inside->(@hungry),
		qr/"oom_kills": 1,.*"host_memory_bytes": 67108864,/,
		'and without one, if the command shows it');
	like(
		$inside->(qw(-- sh -c), '"$0" spike 200; true', known_load()),
		qr/"oom_kills": null/,
		'but is not guessed');
	like(
		$inside->(qw(-- sh -c), 'kill -KILL $$'),
		qr/"oom_kills": 0, "signal": 9/,
		'and another SIGKILL is none');
};

subtest 'without a cgroup' => sub {
	my $call = measured({ CRABTEL_CGROUP => "$on_disk" }, qw(--method cgroup -- true));

	is("$call->{status} $call->{figures}{method}", '0 proc', 'the command runs all the same');
	like($call->{stderr}, qr/no memory cgroup could be made/, 'and one who asked for it is told');
};

subtest 'a run of three days' => sub {
	system_or_bail(qw(cc -O2 test/lib/long_series.c contrib/cli/series.c -o), "$on_disk/series");

	my @points = map { [split] } split /\n/, (run_command(["$on_disk/series"]))[0];
	my $step = $points[1][0];
	my $spike_at = 100_000 - 100_000 % $step;

	ok(@points > 256 && @points <= 512 && @points * $step >= 3 * 86_400,
		'is covered by up to 512 points');
	is_deeply(
		[ map { "@$_[0, 1]" } grep { $_->[1] != 1e6 } @points ],
		[ '0 3000000', "$spike_at 2000000" ],
		'which keep its spikes of memory');
	is_deeply([ map { "@$_[0, 3]" } grep { $_->[3] != 0.5 } @points ],
		["$spike_at 8.000000"], 'and of CPU');
	is_near(sum(map { $_->[2] } @points), 3 * 43_200 + 7.5, 0.01, 'and all its CPU time');
};

subtest '--processes' => sub {
	my $call = measured(qw(--processes -- sh -c), '"$0" together 32 secret; true', known_load());
	my ($load) = grep { $_->{name} eq 'known_load' } @{ $call->{figures}{processes} };

	is($load->{processes}, 4, 'counts those of a name');
	is_near($load->{peak_memory_bytes}, 96 * $MIB, 8 * $MIB, 'and adds up their memory');
	is(measured(qw(-- true))->{figures}{processes}, undef, 'only when asked');
};

done_testing;
