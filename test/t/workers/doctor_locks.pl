# doctor() answers whichever table is locked, and names the lock.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::History;
use Crabtel::Operator;
use Test::More;

my $node = Crabtel::Cluster->launch('main', max_prepared_transactions => 1, autovacuum => 'off');
my $holder = $node->background_psql('postgres');
my $pid = $holder->query_safe('SELECT pg_backend_pid()');
my $owner = $node->query('SELECT current_user');
my $failed = 'SELECT item, detail, hint FROM crabtel.doctor() WHERE NOT ok';
my $locks = q{SELECT detail, hint FROM crabtel.doctor() WHERE item = 'lock'};

$node->query(
	q{CREATE ROLE ann LOGIN IN ROLE crabtel_admin; CREATE ROLE bob IN ROLE crabtel_reader;
	  SELECT crabtel.grant_workspace(name, name::regrole) FROM unnest('{ann,bob}'::text[]) AS name;
	  INSERT INTO crabtel.leases (id, workspace_id) VALUES ('of-ann', 'ann'), ('of-bob', 'bob')});

subtest 'every table' => sub {
	my @tables = split /\n/,
	  $node->query(
		q{SELECT oid::regclass FROM pg_class WHERE relnamespace::regnamespace::text ~ '^crabtel' AND relkind = 'r'}
	  );
	cmp_ok scalar @tables, '>', 40, 'of the catalogue';
	for my $table (@tables)
	{
		$holder->query_safe("BEGIN; LOCK $table");
		like $node->query("SET ROLE bob; $locks"),
		  qr/\Aprocess $pid of role $owner holds AccessExclusiveLock on \Q$table\E, for up to \w+;/,
		  $table;
		$holder->query_safe('ROLLBACK');
	}
};

subtest 'a lock costs only the checks that read its table' => sub {
	$holder->query_safe('BEGIN; LOCK crabtel.alertmanagers');
	my $rows = $node->query('SELECT item, ok, detail FROM crabtel.doctor()');
	is_deeply [ $rows =~ /^(\w+)\|f\|not checked: a table is locked$/mg ], ['alertmanager_checks'],
	  'which say so';
	like $rows, qr/\Apreload\|.*^database\|.*^sampler worker\|.*^leases\|.*^lock\|/ms,
	  'the others come in their order';
	$holder->query_safe('ROLLBACK');
	is $node->query("BEGIN; LOCK crabtel.leases; $locks; ROLLBACK"), q{},
	  'the caller\'s own locks are in nobody\'s way here';
};

subtest 'another role\'s lock' => sub {
	my $ann = $node->background_psql('postgres', extra_params => ['--username=ann']);

	for my $mode ('Share', 'Share Row Exclusive', 'Exclusive')
	{
		my $name = ($mode =~ tr/ //dr) . 'Lock';

		$ann->query_safe("BEGIN; LOCK crabtel.leases IN $mode MODE; SELECT 'classified'");
		my $found = $node->query("SET ROLE bob; $failed");
		like $found,
		  qr/^lock\|process \d+ of role ann holds $name on crabtel.leases, .*blocks writes/m,
		  "$name is named to another";
		unlike $found, qr/classified|of-ann/, 'without her query';
		$ann->query_safe('ROLLBACK');
	}
	$ann->query_safe('BEGIN; UPDATE crabtel.leases SET slug = id');
	is $node->query($locks), q{}, 'ordinary writing is no finding';

	my $waiter = start_sql($node, 'BEGIN; LOCK crabtel.leases; ROLLBACK');
	like $node->wait_for($locks),
	  qr/waits for AccessExclusiveLock on crabtel.leases.*pg_blocking_pids/,
	  'a request that queues behind it is';
	$ann->quit;
	$waiter->();
};

subtest 'a prepared transaction' => sub {
	$node->query(q{BEGIN; LOCK crabtel.runs; PREPARE TRANSACTION 'left over'});
	like $node->query($locks), qr/\Aa prepared transaction of role $owner holds .*runs, for up to/,
	  'is named';
	$node->query(q{ROLLBACK PREPARED 'left over'});
};

subtest 'a check is any view that is named so' => sub {
	is $node->query(
		q{SELECT relname FROM pg_class
		  WHERE relnamespace = 'crabtel_private'::regnamespace AND relkind = 'v' AND relname ~ '_checks$'
			AND NOT has_table_privilege('crabtel_admin', oid, 'SELECT')}),
	  q{}, 'and all are granted';
	is $node->query("SELECT item FROM crabtel.doctor() WHERE detail ~ '^not checked'"), q{},
	  'and run';

	$node->query(
		q{CREATE VIEW crabtel_private.zy_checks (item, detail, hint) AS
			SELECT 'broken', (1 / (2 - n))::text, NULL FROM generate_series(1, 2) AS n;
		  CREATE VIEW crabtel_private.zz_checks (item, detail, hint) WITH (security_invoker) AS
			SELECT current_user, id, 'hint' FROM crabtel.leases;
		  GRANT SELECT ON crabtel_private.zy_checks, crabtel_private.zz_checks TO crabtel_reader});
	like $node->query('SET ROLE bob; SELECT item, detail FROM crabtel.doctor()'),
	  qr/^zy_checks\|not checked: division by zero\nbob\|of-bob\z/m,
	  'an error costs one check, and the next runs as the caller';

	$node->query(
		q{CREATE VIEW crabtel_private.slow_checks (item, detail, hint) AS SELECT 'slow', pg_sleep(600)::text, NULL}
	);
	like(
		($node->psql('postgres', "SET statement_timeout = 200; $failed"))[2],
		qr/statement timeout/,
		'a timeout ends all');
};

$holder->quit;
is scalar log_lines($node, qr/WARNING|by signal/), 0, 'the log is clean';

done_testing;
