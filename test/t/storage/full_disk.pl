# The warning before a disk is full, and the ways out that docs/operations.md gives.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::History;
use Crabtel::Operator;
use Crabtel::SmallDisk;
use Crabtel::Wait;
use Cwd                     qw(abs_path);
use PostgreSQL::Test::Utils qw(run_command system_or_bail);
use Test::More;

my $node = Crabtel::Cluster->new('main');

$node->configure(autovacuum => 'off', wal_recycle => 'off');
my $wal = $node->data_dir . '/pg_wal';
my $data = $node->data_dir . '/base';
my $wal_disk = Crabtel::SmallDisk->new(128)->take($wal);
my $data_disk = Crabtel::SmallDisk->new(64)->take($data);

$node->start;
$node->query('CREATE EXTENSION crabtel; CREATE ROLE ann IN ROLE crabtel_reader');

# Requests of an age, of about 600 bytes each.
sub requests_sql
{
	my ($age, $count) = @_;

	return qq{INSERT INTO crabtel.http_requests (ts, route, user_agent, status)
		SELECT now() - interval '$age', repeat('r', 250), repeat('u', 250), 200 FROM generate_series(1, $count);};
}

sub errors_of { my ($sql) = @_; return ($node->psql('postgres', $sql))[2]; }
sub requests  { return $node->query('SELECT count(*) FROM crabtel.http_requests'); }

sub full_disks
{
	return $node->query(q{SELECT item FROM crabtel.doctor() WHERE NOT ok AND item ~ ' disk$'});
}

# Size, available bytes and percentage.  df goes by the mount table, so it must run in the disk's namespace.
sub df
{
	my ($folder) = @_;
	my ($holder, $path) = readlink($folder) =~ m{\A/proc/(\d+)/root(.+)};
	my @inside = (qw(nsenter --user --mount --preserve-credentials --target), $holder);

	return (run_command([ @inside, qw(df -B1), '--output=size,avail,pcent', $path ]))[0] =~
	  /\b(\d+)\b/g;
}

# Both are read again if the server has written in between.
sub agrees_with_df
{
	my ($name, $folder) = @_;
	my $ours = q{
		SELECT concat_ws(' ',
			substring(metrics FROM 'server_disk_total_bytes\{folder="' || :'name' || '"\} (\S+)')::numeric,
			substring(metrics FROM 'server_disk_available_bytes\{folder="' || :'name' || '"\} (\S+)')::numeric,
			(SELECT split_part(detail, '%', 1) FROM crabtel.doctor() WHERE item = :'name' || ' disk'))
		FROM crabtel.prometheus() AS metrics};

	return ok wait_until("df's figures of $name",
		sub { $node->query($ours, name => $name) eq join q{ }, df($folder) }),
	  "the figures of $name are df's";
}

$node->query(
	requests_sql('5 days', 8000) . requests_sql('3 days', 4000) . requests_sql('1 hour', 1000));
$node->query(slices_sql('acme', 0 .. 3) . 'VACUUM');
my $reports = answers_of($node, 'acme')->{reports};
my $young = requests() - 12_000;

subtest 'a warning' => sub {
	agrees_with_df(data => $data);
	agrees_with_df(wal => $wal);
	is full_disks(), q{}, 'none while there is room';
	system_or_bail('fallocate', '-l', (df($data))[1] - 5_000_000, "$data/reserve");
	is full_disks(), 'data disk', 'comes in the last tenth';
	unlike $node->query('SET ROLE ann; SELECT crabtel.prometheus(); SELECT crabtel.doctor()'),
	  qr/server_disk|data disk/, 'for admins only';
	truncate "$data/reserve", 6_000_000 or die "could not shrink the reserve: $!";
};

subtest 'the tables\' disk is full' => sub {
	$node->query(q{SELECT crabtel.set_retention('http_requests', '4 days', 'default')});
	$node->query(q{SELECT crabtel.set_retention('sandbox_metrics', '1 min')});
	$data_disk->fill;
	like errors_of(requests_sql('0', 2000)), qr/No space left/, 'writing fails';
	is full_disks(), 'data disk', 'doctor() still answers';

	like errors_of('CALL crabtel.expire()'), qr/\A[^\n]*WARNING: .* the disk is full\nHINT.*\z/,
	  'expire() says that it could not do all';
	is requests(), $young + 4000, 'but has deleted what it could, without any room';
	$node->query('VACUUM crabtel_private.http_requests');
	$data_disk->fill;
	is errors_of(requests_sql('0', 100)), q{}, 'after VACUUM that table takes rows again';
};

subtest 'a reserve gives the room to shrink a table' => sub {
	unlink "$data/reserve" or die "could not remove the reserve: $!";
	$node->query(q{SELECT crabtel.set_retention('http_requests', '2 days', 'default')});
	is errors_of('CALL crabtel.expire(); VACUUM FULL crabtel_private.http_requests; CHECKPOINT'),
	  q{},
	  'expire() and VACUUM FULL succeed';
	cmp_ok((df($data))[1], '>', 10_000_000, 'the disk has more room than the reserve gave');
	is requests(), $young + 100, 'the young rows are there';
};

subtest 'without a reserve, a table moves to another disk' => sub {
	my $spare = PostgreSQL::Test::Utils::tempdir();

	$node->query(requests_sql('0', 4000));
	$data_disk->fill;
	$node->query(
		q{CREATE TABLESPACE spare LOCATION :'spare';
		  ALTER TABLE crabtel_private.http_requests SET TABLESPACE spare;
		  CHECKPOINT},
		spare => abs_path($spare));
	cmp_ok((df($data))[1], '>', 2_000_000, 'which frees its room');
	is errors_of(requests_sql('0', 100) . 'CALL crabtel.expire()'), q{}, 'work goes on';
	like $node->query('SELECT crabtel.prometheus()'),
	  qr/available_bytes\{folder="tablespace spare"\}/,
	  'that disk is watched too';
	$data_disk->make_room;
};

subtest 'the WAL\'s disk is full' => sub {
	my $stored = requests();

	$node->query(q{SELECT pg_create_physical_replication_slot('forgotten', true)});
	system_or_bail(qw(fallocate -l 40M), "$wal/reserve");
	$wal_disk->fill;
	is full_disks(), 'wal disk', 'doctor() says so';
	errors_of(join q{}, map { 'SELECT pg_switch_wal();' . requests_sql('0', 1) } 1 .. 4);
	wait_until('the server to stop', sub { !-e $node->data_dir . '/postmaster.pid' });
	ok scalar log_lines($node, qr/PANIC: .*No space left/), 'the server stops';
	$node->disconnect;
	$node->_update_pid(0);

	unlink "$wal/reserve" or die "could not remove the reserve: $!";
	$node->start;
	$node->query(q{SELECT pg_drop_replication_slot('forgotten'); CHECKPOINT});
	is full_disks(), q{}, 'without the reserve it starts, and without the slot it has room';
	cmp_ok requests(), '>=', $stored, 'no row is lost';
};

is $node->query('SELECT count(*) FROM crabtel.sandbox_metrics'), 0, 'the metrics have expired';
is answers_of($node, 'acme')->{reports}, $reports, 'and the reports are as before';

done_testing;
