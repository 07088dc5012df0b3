# The servers of "make cluster": they start, work together, and are all stopped by "make stop".
use strict;
use warnings;

use Crabtel::Session;
use Crabtel::Wait;
use File::Path qw(make_path);
use File::Temp;
use HTTP::Tiny;
use PostgreSQL::Test::Utils;
use Test::More;

my $home = File::Temp->newdir;
local $ENV{XDG_STATE_HOME} = "$home";
local $ENV{PATH} = "$ENV{TESTDIR}/test/lib/template:$ENV{PATH}";

my ($state) =
  run_command([ qw(bash -c), 'source contrib/dev/lib/state.sh; echo "$cluster_state"' ]);
make_path($state);
system_or_bail('contrib/dev/servers/start-nodes',
	$state, 'fsync = off', q{crabtel.sample_interval = '200ms'});

my $east = Crabtel::Session->new("host=$state/east port=5432 user=postgres dbname=postgres");

sub wait_for_answer
{
	my ($sql, $expected) = @_;

	return wait_until($sql, sub { $east->query($sql) eq $expected });
}

# A zombie has no command line.
sub count_running
{
	my @pids = @_;

	return scalar grep { -e "/proc/$_" && slurp_file("/proc/$_/cmdline") } @pids;
}

ok wait_for_answer(
	q{SELECT node, count(*) FROM crabtel_nodes.fleet WHERE pills LIKE 'live%' GROUP BY 1 ORDER BY 1},
	"east|3\nwest|3"),
  'one node lists the live leases of both';

wait_for_answer('SELECT bool_or(shipped_rows > 0) FROM crabtel.warehouse_status', 't');
ok wait_for_answer(
	q{SELECT key FROM crabtel.usage_report('payments', now() - interval '1 h', now(), 'sandbox', fleet => true)
	  ORDER BY 1},
	"payments-1\npayments-2\npayments-3"),
  q{and reports on the other's workspace};

my $port = slurp_file("$state/shard1/http_port") =~ s/\n//r;
my $http = HTTP::Tiny->new(no_proxy => '127.0.0.1');
is $http->get("http://127.0.0.1:$port/?query=SELECT+1")->{status}, 401,
  'a shard wants its password';

undef $east;
my @pids = map { slurp_file($_) =~ /(\d+)/ } glob "$state/*/pid $state/*/data/postmaster.pid";
is count_running(@pids), 5, 'two nodes, two shards and an sshd run';
command_like(['contrib/dev/servers/stop'], qr/Stopped/, 'they are stopped');
is count_running(@pids), 0, 'and none is left';

done_testing;
