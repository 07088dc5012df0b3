# The shell commands of the manual lead from an empty server to a measured step.
use strict;
use warnings;

use Crabtel::Command;
use Crabtel::Portal;
use Crabtel::Wait;
use List::Util qw(uniq);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = Crabtel::Portal->launch('main');
my ($section) = slurp_file('docs/runs.md') =~ /^## From an empty server.*?\n(.*?)^## /ms;
my ($first, @others) = $section =~ /^```sh\n(.*?)^```/gms;
my $await_portal = 'until curl -fs "$URL/healthz" > /dev/null; do sleep 0.1; done';

$node->query('DROP EXTENSION crabtel');
wait_until('the portal to close', sub { !$node->request(GET => '/healthz')->{success} });

local @ENV{qw(PGPORT URL CRABTEL_TIMEOUT)} = ($node->port, $node->url, 60);
my ($output, $errors) =
  run_command([ qw(timeout 120 bash -ec), join "\n", $first, $await_portal, @others ]);

like(
	$errors,
	qr/\Acrabtel: run_\w+ exit=0 .* mem_peak=20\d\.\dMiB [^\n]*\z/,
	'the step prints its figures, and no complaint');
like($output, qr/\{"job": "demo"\} \| 20\d\.\dMiB/, 'and the server has them');

my $help = crabtel('--help')->{stdout};
my $manuals = [ slurp_file('docs/runs.md'), slurp_file('contrib/cli/crabtel.1') =~ s/\\-/-/gr ];
my $source = join q{}, map { slurp_file($_) } glob 'contrib/cli/*.c';

for my $name (uniq $help =~ /^  (--\w+)/mg, $source =~ /variable\("(CRABTEL_\w+)"\)/g)
{
	is(scalar(grep { /\Q$name\E\b/ } @$manuals), 2, "$name is in the manual and the man page");
}

done_testing;
