# Runs the installed crabtel command, with a spool of the test's own and no label from a real CI system.
#
#   crabtel({ CRABTEL_URL => $url }, qw(run -- true))->{status};
package Crabtel::Command;

use strict;
use warnings;

use Cwd      qw(abs_path);
use Exporter qw(import);
use IPC::Run;
use JSON::PP                qw(decode_json);
use PostgreSQL::Test::Utils qw(slurp_file system_or_bail);

our @EXPORT = qw(crabtel finish_crabtel known_load measured spooled start_crabtel);

my $folder = abs_path(PostgreSQL::Test::Utils::tempdir('command'));

delete @ENV{
	grep { /^(?:GITHUB_|GITLAB_|CI_|BUILDKITE|CRABTEL_(?:URL|TOKEN|CGROUP|WORKSPACE))/ }
	  keys %ENV
};
$ENV{CRABTEL_SPOOL} = "$folder/spool";    ## no critic (RequireLocalizedPunctuationVars)

# A hash of variables may come first; its "input" is standard input.  The command gets a session of its own.
sub start_crabtel
{
	my @arguments = @_;
	my %variables = ref $arguments[0] ? %{ shift @arguments } : ();
	my $input = delete $variables{input} // q{};
	my $call = {};

	local @ENV{ keys %variables } = values %variables;
	$call->{harness} = IPC::Run::start([ 'setsid', 'crabtel', @arguments ],
		\$input, \$call->{stdout}, \$call->{stderr},
		IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default));
	$call->{pid} = $call->{harness}{KIDS}[0]{PID};
	return $call;
}

sub finish_crabtel
{
	my ($call) = @_;

	$call->{harness}->finish;
	$call->{status} = $call->{harness}->full_result(0) >> 8;
	$call->{signal} = $call->{harness}->full_result(0) & 127;
	($call->{id}) = $call->{stderr} =~ /\b(run_[0-9a-f]{12})\b/;
	return $call;
}

sub crabtel
{
	my @arguments = @_;

	return finish_crabtel(start_crabtel(@arguments));
}

# As crabtel(), with the arguments of "run".  What --json wrote is in {figures}.
sub measured
{
	my @arguments = @_;
	my @variables = ref $arguments[0] ? shift @arguments : ();
	my $call = crabtel(@variables, 'run', '--json', "$folder/figures.json", @arguments);

	$call->{figures} = decode_json(slurp_file("$folder/figures.json"));
	unlink "$folder/figures.json";
	return $call;
}

# The names of the files in a spool.
sub spooled
{
	my ($spool) = @_;

	return map { s{.*/}{}r } glob(($spool // $ENV{CRABTEL_SPOOL}) . '/*');
}

# The path of that program.
sub known_load
{
	my $program = "$folder/known_load";

	system_or_bail(qw(cc -O2 -D_GNU_SOURCE test/lib/known_load.c -o), $program) if !-e $program;
	return $program;
}

1;
