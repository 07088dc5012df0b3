# schedule_jobs() hands rollup() and expire() to the real pg_cron.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Test::More;

my $SCHEDULE = 'SELECT jobname, schedule, command, username FROM crabtel.schedule_jobs';
my $AT_START = q{('@reboot', '@reboot')};

# The other databases' names differ only past the length of a job's name.
my ($near, $far) = map { 'a' x 60 . $_ } qw(1 2);

my $node = Crabtel::Cluster->launch('main', 'cron.host' => '/nonexistent');

sub restart_with
{
	my (%settings) = @_;

	$node->append_conf('postgresql.conf', "$_ = '$settings{$_}'") for keys %settings;
	$node->restart;
	return;
}

sub as_admin
{
	my ($database, $sql) = @_;

	return $node->safe_psql($database, "SET ROLE admin; $sql");
}

sub fails
{
	my ($database, $sql, $pattern, $name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my (undef, undef, $error) = $node->psql($database, "SET ROLE admin; $sql");

	return like $error, qr/ERROR:  $pattern/, $name;
}

sub job_count
{
	return $node->query('SELECT count(*) FROM cron.job');
}

$node->query('CREATE ROLE admin LOGIN IN ROLE crabtel_admin');
for my $database ($near, $far)
{
	$node->query("CREATE DATABASE $database");
	$node->safe_psql($database, 'CREATE EXTENSION crabtel');
}

subtest 'what is missing is named' => sub {
	fails(
		'postgres',
		"SET cron.database_name = postgres; $SCHEDULE()",
		qr/pg_cron is not in shared_preload_libraries\nHINT: .* the keeper already runs/,
		'the preload');
	restart_with(shared_preload_libraries => 'crabtel, pg_cron', max_worker_processes => 12);

	fails($_, "$SCHEDULE()", qr/.*pg_cron does not exist.*\nHINT: .*CREATE EXT/, 'the extension')
	  for 'postgres', $near;
	$node->query('CREATE EXTENSION pg_cron');

	fails($_, "$SCHEDULE()", qr/.*\nHINT: .*GRANT USAGE ON SCHEMA cron TO admin/, 'the schema')
	  for 'postgres', $near;
	$node->query('GRANT USAGE ON SCHEMA cron TO admin');

	fails(
		$near, "$SCHEDULE()",
		qr/.*\nHINT: .*GRANT EXECUTE ON FUNCTION cron.schedule_in_database TO admin/,
		'the function for other databases');
	$node->query('GRANT EXECUTE ON FUNCTION cron.schedule_in_database TO admin');

	$node->query('REVOKE CONNECT ON DATABASE postgres FROM PUBLIC');
	fails($near, "$SCHEDULE()", qr/permission denied for database "postgres"/, 'CONNECT');
	$node->query('GRANT CONNECT ON DATABASE postgres TO PUBLIC');

	fails($near, "SET ROLE crabtel_admin; $SCHEDULE()", qr/role .* cannot log in/, 'LOGIN');
	fails($near, "SET ROLE crabtel_writer; $SCHEDULE()", qr/permission denied for f/, 'an admin');
	fails($near, "BEGIN READ ONLY; $SCHEDULE()", qr/.* read-only/, 'a transaction that may write');
	fails($_, "$SCHEDULE('* * * * *', 'soon')", qr/invalid schedule: soon/, 'a valid schedule')
	  for 'postgres', $near;
	is job_count(), 0, 'nothing was scheduled';
};

subtest 'scheduling can be repeated' => sub {
	my (undef, $jobs, $notice) = $node->psql('postgres', "SET ROLE admin; $SCHEDULE()");

	is $jobs,
	  join("\n",
		map { "crabtel $_ in postgres|* * * * *|CALL crabtel.$_()|admin" } qw(rollup expire)),
	  'both jobs run every minute, as the caller';
	like $notice, qr/NOTICE: .* log in as role "admin".*use_background_workers/s,
	  'a notice says what they depend on';
	is as_admin($near, 'SELECT jobid FROM crabtel.schedule_jobs()'),
	  as_admin($near, q{SELECT jobid FROM crabtel.schedule_jobs('5 * * * *')}),
	  'a second call keeps the jobs';
	is $node->query(q{SELECT command FROM cron.job WHERE schedule = '5 * * * *'}),
	  'CALL crabtel.rollup()', 'and changes their schedule';

	restart_with('cron.host' => $node->host);
	as_admin($_, "$SCHEDULE$AT_START") for 'postgres', $near, $far;
	is job_count(), 6, 'each database has its own jobs';
	is $node->query('SELECT DISTINCT nodename FROM cron.job'), $node->host,
	  'which follow a change of cron.host';
};

subtest 'a call can be cancelled' => sub {
	my $errands = q{FROM pg_stat_activity WHERE backend_type = 'crabtel errand'};
	my $commit = open_transaction($node, 'LOCK cron.job IN SHARE MODE');
	my $caller = $node->background_psql($near, on_error_stop => 0);
	my $pid = $caller->query('SELECT pg_backend_pid()');

	$caller->query_until(qr/sent/, "SET ROLE admin;\n\\echo sent\n$SCHEDULE();\n");
	is $node->wait_for("SELECT usename $errands AND wait_event_type = 'Lock'"), 'admin',
	  q{a worker acts as the caller in pg_cron's database};
	$node->query("SELECT pg_cancel_backend($pid)");
	ok $node->wait_for("SELECT count(*) = 0 $errands"), 'it ends with the call';
	$commit->();
	$caller->quit;
	is $node->query('SELECT DISTINCT schedule FROM cron.job'), '@reboot', 'and changes nothing';
};

# Starting the server makes the jobs due, which spares waiting for the next minute.
for my $uses_workers (qw(off on))
{
	$node->query('TRUNCATE cron.job_run_details');

	# With closed hours to pack, rollup() commits on its way.
	$node->safe_psql(
		$near,
		q{INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct)
		  SELECT now() - age * interval '1 h', 'default', 'box', 1 FROM generate_series(3, 30) AS age}
	);
	restart_with('cron.use_background_workers' => $uses_workers);
	$node->wait_for(
		q{SELECT count(*) = 6 FROM cron.job_run_details WHERE status IN ('succeeded', 'failed')});
	is $node->query('SELECT DISTINCT status, return_message, username FROM cron.job_run_details'),
	  'succeeded|CALL|admin', "the jobs run with cron.use_background_workers $uses_workers";
	is $node->safe_psql(
		$near,
		q{SELECT count(*), (SELECT count(*) FROM crabtel_private.hot_metrics)
		  FROM crabtel.maintenance WHERE last_run_at > pg_postmaster_start_time()}),
	  '2|0', 'and do their work in the right database';
}

subtest 'unscheduling' => sub {
	my $count_removed = 'SELECT count(*) FROM crabtel.unschedule_jobs()';

	is as_admin($_, "$count_removed; $count_removed"), "2\n0", 'removes the jobs once'
	  for 'postgres', $near;
	is $node->query('SELECT DISTINCT database FROM cron.job'), $far, 'and leaves the others';
	is $node->safe_psql($far, $count_removed), 2, q{a superuser removes any role's};
};

restart_with(max_worker_processes => 1, 'cron.max_running_jobs' => 0);
fails($near, "$SCHEDULE()", qr/no background worker slot.*max_worker_processes/s, 'no free slot');

done_testing;
