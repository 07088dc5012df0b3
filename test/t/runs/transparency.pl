# A command under crabtel run cannot tell, and nor can its caller.  No server answers.
use strict;
use warnings;

use Crabtel::Command;
use Crabtel::Wait;
use IPC::Run;
use POSIX ();
use PostgreSQL::Test::Utils;
use Test::More;

my $folder = PostgreSQL::Test::Utils::tempdir;

$ENV{PGHOST} = PostgreSQL::Test::Utils::tempdir_short;

# Prints each signal that it gets, and ends after SIGTERM.  Signals are taken in the order of their numbers.
my $COUNTER = <<~'PERL';
	$| = 1;
	$SIG{$_} = sub { print "got $_[0]\n"; $done = 1 if $_[0] eq 'TERM' } for qw(HUP INT QUIT USR1 TERM WINCH);
	print "ready $$\n";
	select undef, undef, undef, 0.01 until $done;
	PERL

sub await_output
{
	my ($harness, $output, $pattern) = @_;

	$harness->pump until ($$output // q{}) =~ $pattern;
	return ($$output =~ $pattern)[0];
}

sub state_of
{
	my ($pid) = @_;

	return eval { slurp_file("/proc/$pid/stat") =~ /\) (\w)/ && $1 } || 'gone';
}

subtest 'the process' => sub {
	my $look =
	  'grep "^Sig[BI]" /proc/self/status; ls /proc/$$/fd; umask; ulimit -n; env | grep -v ^_= | sort | cksum';
	my $caller = 'trap "" HUP PIPE; ulimit -Sn 200; exec 7< /dev/null <&-; exec "$@"';
	my ($bare, $wrapped) =
	  map { (run_command([ qw(sh -c), $caller, 'sh', @$_, qw(sh -c), $look ]))[0] } [],
	  [qw(crabtel run --)];

	like($bare, qr/^SigIgn:\s+\w*[1-9].*^7$/ms, 'may have ignored signals and odd descriptors');
	is($wrapped, $bare, 'and has the same under crabtel');

	my ($output) = run_command(
		[
			qw(perl -e),
			'$SIG{CHLD} = "IGNORE"; exec @ARGV',
			qw(crabtel run --json - -- sh -c),
			'exit 3'
		]);
	like($output, qr/"exit_code": 3/, 'its status is not lost if SIGCHLD was ignored');
};

subtest 'streams' => sub {
	my $call = crabtel({ input => "in\0put" }, qw(run -- sh -c), 'cat; echo oops >&2; exit 7');

	is("$call->{status} $call->{stdout}", "7 in\0put", 'pass through, with the exit status');
	like(
		$call->{stderr},
		qr/\Aoops\ncrabtel: run_\w+ exit=7 wall=[\d.]+s cpu=[\d.]+s mem_peak=\S+B /,
		'the line follows its own');

	my $script = '{ crabtel run -- sh -c "$1" "$0"; } | { cat; touch "$0"; }';
	ok( IPC::Run::run(
			[
				qw(timeout 60 sh -c), $script,
				"$folder/seen", 'exec >&-; until [ -e "$0" ]; do sleep 0.02; done'
			],
			'2>',
			\my $ignored),
		'a reader sees the end of the output when the command closes it');
};

subtest 'endings' => sub {
	is(crabtel(qw(run -- no-such-program))->{status}, 127, 'a missing program is 127');
	is(crabtel(qw(run --), $folder)->{status}, 126, 'one that cannot be run is 126');

	my $call = measured(qw(-- sh -c), 'kill -USR2 $$');
	is($call->{signal}, POSIX::SIGUSR2, 'a signal that ends the command ends crabtel');
	is("@{$call->{figures}}{qw(signal exit_code)}", '12 140', 'and is recorded');
	is(crabtel(qw(run --json /proc/nowhere -- true))->{status},
		0, 'a file that cannot be written fails no build');
};

subtest 'each signal arrives once' => sub {
	for my $target (qw(process group))
	{
		my $call = start_crabtel(qw(run -- perl -e), $COUNTER);

		await_output($call->{harness}, \$call->{stdout}, qr/ready/);
		for my $signal (qw(INT HUP QUIT USR1 WINCH TERM))
		{
			kill $signal, $target eq 'group' ? -$call->{pid} : $call->{pid};
			await_output($call->{harness}, \$call->{stdout}, qr/got $signal/);
		}
		is( join(q{ }, finish_crabtel($call)->{stdout} =~ /got (\w+)/g),
			'INT HUP QUIT USR1 WINCH TERM',
			"if sent to the $target");
		is($call->{status}, 0, 'and the command decides what it means');
	}
};

subtest 'SIGKILL' => sub {
	my $call = start_crabtel(qw(run -- perl -e), $COUNTER);
	my $command = await_output($call->{harness}, \$call->{stdout}, qr/ready (\d+)\n/);

	kill 'KILL', $call->{pid};
	is(finish_crabtel($call)->{signal}, 9, 'ends crabtel');
	ok(wait_until('the command to end', sub { state_of($command) =~ /gone|Z/ }), 'and the command');
};

subtest 'on a terminal' => sub {
	my ($typed, $shown) = (q{}, q{});
	my $shell = IPC::Run::start([qw(env PS1=$ TERM=dumb bash --norc --noediting -i)],
		'<pty<', \$typed, '>pty>', \$shown,
		IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default));
	my $type = sub {
		($typed, $shown) = ($_[0], q{});
		return await_output($shell, \$shown, $_[1]);
	};

	append_to_file("$folder/counter.pl", $COUNTER);
	ok( $type->(
			"crabtel run -- sh -c 'test -t 0 -a -t 1 && read word && echo \"<\$word>\"'\nhello\n",
			qr/<hello>.*not recorded/s),
		'the command reads from it');

	my $command = $type->("crabtel run -- perl $folder/counter.pl\n", qr/ready (\d+)\r/);
	$type->("\cC", qr/got INT/);
	$type->("\cZ", qr/Stopped/);
	unlike($shown, qr/got INT/, 'Ctrl-C arrives once');
	is(state_of($command), 'T', 'Ctrl-Z stops the job');
	$type->("fg\n", qr/counter\.pl/);
	wait_until('the command to go on', sub { state_of($command) ne 'T' });
	kill 'TERM', $command;
	ok($type->(q{}, qr/exit=0.*not recorded/s), 'and fg lets it go on');

	$type->(
		"for n in 1 2; do crabtel run -- sh -c 'echo \"<\$0>\"; exec sleep 600' \$n; done\n",
		qr/<1>/);
	$type->("\cC", qr/not recorded/);
	$type->("echo \"<\$n>\"\n", qr/<\d>/);
	like($shown, qr/<1>/, 'Ctrl-C breaks out of a loop');
	$typed = "exit\n";
	$shell->finish;
};

done_testing;
