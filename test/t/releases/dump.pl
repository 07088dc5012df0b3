# A dump restores to the same rows and rights, with the workers running on both sides.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Contents;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Sshd;
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my @settings = ('crabtel.log_dirs' => log_dir(), 'crabtel.maintenance_interval' => '250ms');
my $source = Crabtel::Cluster->launch('source', @settings);
my $target = Crabtel::Portal->launch('target', @settings, 'crabtel.listen' => q{});
my $folder = PostgreSQL::Test::Utils::tempdir();

sub runs_silently
{
	my ($node, @command) = @_;
	my ($output, $errors);

	ok IPC::Run::run([ @command, '--dbname=' . $node->connstr('postgres') ],
		'>', \$output, '2>', \$errors),
	  "$command[0] succeeds";
	is $errors, q{}, "$command[0] warns of nothing";
	return;
}

add_contents($source, $sshd);

# The spare role shifts the OIDs, which a restore must not depend on.
$target->query('CREATE ROLE spare; CREATE ROLE "Team A" IN ROLE crabtel_writer');

my $contents = contents_of($source);
is $contents->{'what a member sees'}, "one\ntwo", 'the source has something to lose';
is_deeply [ grep { /^private/ && !@{ $contents->{$_} } } keys %$contents ], [],
  'also in each table of what was ingested';

is $source->query(
	q{SELECT count(*) FROM crabtel.sandbox_metrics WHERE ts < now() - '9 years'::interval}),
  1, 'and a row that the default retention would remove';

my @ways = (
	[ 'plain', [qw(--format=plain)], [qw(psql -Xq --set=ON_ERROR_STOP=1 --file)] ],
	[ 'inserts', [qw(--column-inserts)], [qw(psql -Xq1 --set=ON_ERROR_STOP=1 --file)] ],
	[ 'custom', [qw(--format=custom)], [qw(pg_restore --exit-on-error)] ],
	[ 'parallel', [qw(--format=directory --jobs=3)], [qw(pg_restore --exit-on-error --jobs=4)] ]);

for my $way (@ways)
{
	my ($name, $dump_options, $restore) = @$way;

	subtest $name => sub {
		$target->query('DROP EXTENSION crabtel; DROP SCHEMA crabtel');
		runs_silently($source, 'pg_dump', @$dump_options, "--file=$folder/$name");
		runs_silently($target, @$restore, "$folder/$name");
		$target->wait_for_samples('live');
		wait_for_new_line($source, $target);
		wait_for_keeper($target, 'expire');
		is_deeply contents_of($target), contents_of($source),
		  'rows, snapshots, history, grants and policies are equal: no line or change is logged twice';
		ok $target->query(q{BEGIN; SELECT crabtel.start_run('one'); ROLLBACK}),
		  'a new run gets an id';
	};
}

# Without --single-transaction each of these commits alone, and the keeper may run between two.
my @keeps =
  map { $source->query(q{SELECT extract(epoch FROM interval :'keep')}, keep => $_) }
  slurp_file("$folder/inserts") =~
  /^INSERT INTO crabtel_private\.retention .*? VALUES \('\w+', '(.*?)'/mg;
ok @keeps > 9 && !grep({ $keeps[ $_ - 1 ] < $keeps[$_] } 1 .. $#keeps),
  'the longest retention is restored first';

unlike slurp_file("$folder/plain"), qr/PRIVATE KEY/, 'a dump holds no key';
is $target->query('SELECT max(starts) FROM crabtel.workers'), 1, 'no worker restarted';

# Only now, because requests add to the history that is compared above.
$target->append_conf('postgresql.conf', "crabtel.listen = '127.0.0.1:${\ $target->http_port}'");
$target->restart;
$target->wait_for_portal;
is $target->request(GET => '/v1/leases/one', token => member_token())->{status}, 200,
  'a token works after a restore';
is $target->request(GET => '/v1/leases/three', token => member_token())->{status}, 404,
  'as the same role';

done_testing;
