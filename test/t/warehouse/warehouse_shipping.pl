# One node ships to one ClickHouse, and neither loses nor repeats a row.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::ClickHouse;
use Crabtel::FakePeer;
use Crabtel::History;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Process;
use Crabtel::Shipping;
use Crabtel::SilentListener;
use Crabtel::Wait;
use PostgreSQL::Test::Utils;
use Test::More;

my $house = Crabtel::ClickHouse->spawn;
my $node = Crabtel::Portal->launch(
	'main',
	'crabtel.alert_interval' => '100ms',
	'crabtel.log_dirs' => log_dir(),
	max_prepared_transactions => 1,
	autovacuum => 'off');
$house->wait_ready;

# So that a row that was sent twice stays twice.
sub stop_merges { return $house->query('SYSTEM STOP MERGES'); }

sub is_all_shipped
{
	my ($name) = @_;

	wait_for_shipping($node);
	return is_deeply totals_of($house), totals_of($node), $name;
}

sub set_warehouse
{
	my ($column, $value) = @_;

	return $node->query("UPDATE crabtel.warehouse SET $column = :'value'", value => $value);
}

sub audit_sql
{
	my ($action, $count, $age) = @_;

	return sprintf q{
		INSERT INTO crabtel.audit_log (ts, action, bytes)
		SELECT date_trunc('hour', now()) - interval '%s', '%s', 7 FROM generate_series(1, %d);},
	  $age // '0', $action, $count;
}

sub shipped_actions
{
	my ($action) = @_;

	return $house->query("SELECT count() FROM crabtel.audit_log FINAL WHERE action = '$action'");
}

stop_merges();

subtest 'history from before the warehouse' => sub {
	$node->query(slices_sql('acme', 0, 1) . 'CALL crabtel.rollup();');
	$node->query(slices_sql('acme', 2, 3) . audit_sql('twin', 6000));
	is $node->query(
		'SELECT EXISTS (TABLE crabtel_private.hot_metrics), EXISTS (TABLE crabtel_private.packed_metrics)'
	  ),
	  't|t', 'is hot and packed';
	my $commit = open_transaction($node, audit_sql('early', 3, '9 days') . metrics_sql('early', 0));

	my $writer = $node->query(q{SELECT pid FROM pg_stat_activity WHERE state ~ 'in transaction'});
	my $elsewhere = $node->background_psql('template1');

	$elsewhere->query_safe('BEGIN; SELECT pg_current_xact_id()');
	$node->query(q{BEGIN; SELECT pg_current_xact_id(); PREPARE TRANSACTION 'left over'});
	register_warehouse($node, url => $house->url);
	$node->query(audit_sql('new', 1, '1 day'));
	$node->wait_for(
		q{SELECT shipped_rows > 0 AND oldest_unshipped IS NULL
		  FROM crabtel.warehouse_status WHERE store = 'audit_log'});
	is shipped_actions('new'), 1, 'does not hold up new rows';
	is $node->query('SELECT DISTINCT state FROM crabtel.warehouse_status'), 'starting',
	  'waits for a writer that saw no warehouse';

	my $doctor = q{SELECT detail FROM crabtel.doctor() WHERE item = 'warehouse' AND NOT ok};
	like $node->wait_for($doctor), qr/retention, waits for the transaction of process $writer\z/,
	  'which doctor() names';
	is $node->query(
		q{BEGIN; SELECT FROM crabtel.evaluate_alerts(now() + '11 min');
		  SELECT count(*) FROM crabtel.alerts WHERE name = 'ShippingBehind'; ROLLBACK}),
	  7, 'and which raises an alert for each store if it lasts';

	$commit->();
	ok $node->wait_for("$doctor AND detail ~ 'prepared transaction .left over'"),
	  'a prepared transaction is waited for too';
	$node->query(q{ROLLBACK PREPARED 'left over'});
	is_all_shipped('but none of another database');
	is $node->query($doctor), q{}, 'and doctor() is then content';
	$elsewhere->quit;
	is shipped_actions('twin'), 6000, 'rows that are alike all count, over several pages';
};

subtest 'late commits' => sub {
	my $commit = open_transaction($node, audit_sql('late', 2, '2 days'));

	$node->query(audit_sql('late', 1, '2 days') . audit_sql('later', 1));
	is_all_shipped('an open transaction holds up nothing');
	$commit->();
	wait_for_shipping($node);
	is shipped_actions('late'), 3, 'and its rows follow';

	my $old = $node->background_psql('postgres');
	$node->query('DELETE FROM crabtel.warehouse');
	$old->query_safe(
		'BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM crabtel.warehouse');
	register_warehouse($node, url => $house->url);
	is_all_shipped('registering anew repeats nothing');
	$old->query_safe(audit_sql('old_snapshot', 1, '20 days') . 'COMMIT');
	$old->quit;
	wait_for_shipping($node);
	is shipped_actions('old_snapshot'), 1, 'a snapshot from before the warehouse ships too';
};

subtest 'every way of writing' => sub {
	my $token = $node->add_member('ann', 'writer', 'default');
	my $file = Crabtel::AuditFile->new('followed')->add(5);
	my $now = $node->query(q{SELECT to_json(now())});

	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location) VALUES ('log', 'forkd_audit', :'path');
		  SET ROLE ann;
		  INSERT INTO crabtel.sandbox_metrics (sandbox_id, mem_bytes) VALUES ('inserted', 1);
		  SELECT crabtel.ingest('sandbox_metrics', :'metric');
		  SELECT crabtel.ingest('sandbox_events', :'event')},
		path => $file->location,
		metric => qq({"ts":$now,"sandbox_id":"ingested","mem_bytes":2}),
		event => qq({"ts":$now,"sandbox_id":"b","type":"sandbox.running","metadata":{"boot_ms":5}})
	);
	$node->query(
		"COPY crabtel.sandbox_metrics (sandbox_id, mem_bytes) FROM STDIN;\ncopied\t4\n\\.\n");
	wait_for_shipping($node);

	# This boot is the event's, reported again.
	is $node->request(
		POST => '/v1/ingest/boot_events',
		token => $token,
		content =>
		  qq({"ts":$now,"sandbox_id":"b","boot_ms":6}\n{"ts":$now,"sandbox_id":"c","boot_ms":9}\n)
	)->{status}, 200, 'the API takes rows';
	$node->wait_for(q{SELECT count(*) = 5 FROM crabtel.audit_log WHERE sandbox_id = 'followed'});
	$node->wait_for(q{SELECT true FROM crabtel.http_requests WHERE route ~ 'ingest'});
	is_all_shipped('INSERT, COPY, ingest(), a followed file, the API and its own log');

};

subtest 'an idle shipper' => sub {
	my $next_id = 'SELECT pg_snapshot_xmax(pg_current_snapshot())';
	my $before = $node->query($next_id);

	wait_for_heartbeats($node);
	is $node->query($next_id), $before, 'takes no transaction id';
};

subtest 'a lost answer' => sub {
	my $flag = PostgreSQL::Test::Utils::tempdir() . '/lost';
	my $relay = Crabtel::FakePeer->relay(
		$house,
		sub {
			my ($answer) = @_;

			return $answer if -e $flag || !shipped_actions('unanswered');
			append_to_file($flag, q{.});
			return;
		});

	set_warehouse(url => 'http://127.0.0.1:' . $relay->port);
	wait_for_shipping($node);
	$node->query(audit_sql('unanswered', 10));
	is_all_shipped('repeats no row');
	ok -e $flag, 'though the answer to the INSERT was lost';
	is shipped_actions('unanswered'), 10, 'and all count';
};

# Register a server that gives each query the answer that $answer_to makes of it.
sub register_impostor
{
	my ($answer_to) = @_;
	my $impostor = Crabtel::FakePeer->new(
		sub {
			my ($socket) = @_;
			my $head = do { local $/ = "\r\n\r\n"; <$socket> };
			my ($length) = $head =~ /^Content-Length: (\d+)/mi;

			read $socket, my ($query), $length;
			my $answer = $answer_to->($query);

			printf {$socket} "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s",
			  length $answer, $answer;
		});

	register_warehouse($node, url => 'http://127.0.0.1:' . $impostor->port);
	return $impostor;
}

subtest 'a server that is not a warehouse' => sub {
	my $impostor = register_impostor(sub { q{} });

	like wait_for_failure($node), qr/does not answer as ClickHouse does/, 'is not shipped to';
	like(
		($node->psql('postgres', 'SELECT crabtel.overview(fleet => true)'))[2],
		qr/does not answer as ClickHouse does/,
		'and makes no empty report');
};

# Ask for a report, to which the answer is one run of two samples, ten seconds apart.
sub report_of_run
{
	my (%changed) = @_;
	my $first = 1_778_139_738_000_000;
	my %run = (count => 2, last => $first + 10_000_000, read_at => $first, reading => 1, %changed);
	my $run =
		pack('C/a q<4', 's', $run{count}, $first, $run{last}, 10_000_000)
	  . pack('q< d<4', 2, 3, 2, 10_000_000, 2) x 2
	  . pack('q<5 d<', 2, $run{read_at}, $run{reading}, $run{last}, 9, 8) x 4;
	my $impostor = register_impostor(
		sub { $_[0] =~ /DISTINCT intDiv/ ? "n\n0\n" : $_[0] =~ /RowBinary/ ? $run : "n\n" });
	my (undef, $rows, $error) = $node->psql(
		'postgres', q{SELECT count(*) FROM crabtel.sandbox_series(sandbox_id => 's', fleet => true,
			since => '2026-05-07 00:00Z', until => '2026-05-08 00:00Z', step => '1 day')});

	return $error || $rows;
}

subtest 'figures that no samples can give' => sub {
	my %impossible =
	  (count => 2**62, last => 1_778_149_738_000_000, read_at => -2**63, reading => -1);

	is report_of_run(), 1, 'possible ones make a report';
	like report_of_run($_ => $impossible{$_}), qr/does not answer as ClickHouse does/,
	  "$_ is refused"
	  for sort keys %impossible;
};

subtest 'an answer from the warehouse before' => sub {
	my $signs = PostgreSQL::Test::Utils::tempdir();
	my $slow = Crabtel::FakePeer->new(
		sub {
			my ($socket) = @_;

			append_to_file("$signs/asked", q{.});
			wait_until('the change', sub { -e "$signs/changed" });
			print {$socket} "HTTP/1.1 418 So\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
			1 while readline $socket;
		});

	register_warehouse($node, url => 'http://127.0.0.1:' . $slow->port);
	wait_until('a request', sub { -e "$signs/asked" });

	# No trigger tells the keeper of this change, so the answer comes first.
	$node->query(
		q{SET session_replication_role = replica; UPDATE crabtel.warehouse SET url = :'url'},
		url => $house->url);
	append_to_file("$signs/changed", q{.});
	wait_for_shipping($node);
	is scalar log_lines($node, qr/could not ship.*\b418\b/), 0, 'does not count';
};

subtest 'tables of others' => sub {
	$house->query('CREATE DATABASE taken');
	$house->query('CREATE TABLE taken.audit_log (ts DateTime) ENGINE = Memory');
	register_warehouse($node, url => $house->url, database => 'taken');
	like wait_for_failure($node), qr/table taken\.audit_log is not crabtel's/, 'are named';
	is $house->query('SHOW TABLES FROM taken'), 'audit_log', 'and left alone';
};

subtest 'credentials' => sub {
	my $path = secret_file('clickhouse', "shipper:not-sesame\n");

	register_warehouse($node, url => $house->url, credentials_path => $path);
	my $failure = wait_for_failure($node);
	like($failure, qr/Wrong password|Authentication failed/, 'a wrong password is reported');
	like $node->query('SELECT * FROM crabtel.doctor()'), qr/^warehouse\|/m, 'by doctor() too';

	secret_file('clickhouse', "shipper:open:sesame\n");
	$node->query(audit_sql('with_password', 1));
	is_all_shipped('the file is read again');
	unlike($failure . slurp_file($node->logfile), qr/sesame|c2hpcHBlcj/, 'no password is shown');
};

subtest 'the keeper' => sub {
	my $keeper = $node->worker_pid('keeper');
	my $batches = sub {
		my ($count) = @_;

		$node->query(
			qq{
			DO \$\$ BEGIN
				FOR i IN 1 .. $count LOOP
					INSERT INTO crabtel.audit_log (ts, action, detail)
					SELECT clock_timestamp(), 'many', repeat('x', 200) FROM generate_series(1, 100);
					INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id) VALUES (clock_timestamp(), 'many');
					COMMIT;
					WHILE EXISTS (TABLE crabtel_private.unshipped) LOOP PERFORM pg_sleep(0.002); END LOOP;
				END LOOP;
			END \$\$});
		return map { $_->($keeper) } \&private_memory, \&descriptor_count;
	};
	my ($memory, $descriptors) = $batches->(5);
	my @after = $batches->(25);

	cmp_ok $after[0] - $memory, '<', 512 * 1024, 'does not grow over 50 batches';
	cmp_ok $after[1], '<=', $descriptors + 1, 'and keeps no more descriptors';
};

subtest 'an outage' => sub {
	my $overdue = q{SELECT count(*) FROM crabtel.audit_log WHERE action = 'overdue'};
	my $firing =
	  q{SELECT string_agg(DISTINCT name, ' ') FROM crabtel.alerts WHERE state = 'firing'};

	$house->stop;
	$node->query(
			q{SELECT crabtel.set_retention('audit_log', '100 days');}
		  . audit_sql('overdue', 4, '102 days')
		  . metrics_sql('during', 1)
		  . q{INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, mem_bytes)
			  VALUES (now() - interval '100 days', 'overdue', 'box', 1)});
	like wait_for_failure($node), qr/127\.0\.0\.1/, 'shows in the status';
	my $metrics = $node->query('SELECT crabtel.prometheus()');
	like $metrics, qr/^crabtel_warehouse_up\{store="audit_log"\} 0$/m, 'and in the metrics';
	like $metrics, qr/^crabtel_warehouse_lag_seconds\{store="audit_log"\} [\d.]*[1-9]/m,
	  'with its lag';

	$node->query('CALL crabtel.rollup(); CALL crabtel.expire()');
	is $node->query($overdue), 4, 'unshipped rows outlive their retention';
	is $node->query($firing), q{}, 'no alert fires at first';

	$node->query(
		q{UPDATE crabtel.alert_rules SET threshold = 0, hold = '0' WHERE name = 'ShippingBehind'});
	set_warehouse(hold => '2 days');
	ok $node->wait_for("SELECT ($firing) = 'ShippingBehind UnshippedRowsExpiring'"),
	  'both fire before the hold ends';

	$house->restart;
	stop_merges();
	is_all_shipped('everything follows once it is over');
	ok $node->wait_for("SELECT ($firing) IS NULL"), 'the alerts resolve';
	$node->query('CALL crabtel.expire()');
	is $node->query($overdue), 0, 'and retention goes on';
	$house->query('DROP DATABASE crabtel');
	$node->query(audit_sql('after_drop', 1));
	is_all_shipped('tables that were dropped are made and filled again');
};

subtest 'large writes' => sub {
	$node->query(
		q{
		INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, mem_bytes)
		SELECT date_trunc('hour', now()) - tick * interval '1 ms', 'dense', sandbox, tick
		FROM (VALUES ('a', 10), ('b', 101000), ('c', 10)) AS box (sandbox, count), generate_series(1, count) AS tick;
		INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, mem_bytes)
		SELECT now() - day * interval '31 days', 'wide-' || day % 2, 'box-' || day, day FROM generate_series(1, 110) AS day
		UNION ALL SELECT now(), 'wide', 'box-' || box, box FROM generate_series(1, 200) AS box
		UNION ALL SELECT ts, 'wide', 'far', 1 FROM unnest('{1900-01-01,2200-01-01}'::timestamptz[]) AS ts}
	);
	is_all_shipped('an hour of more than a batch, many sandboxes, and many years');
};

subtest 'a warehouse that hangs' => sub {
	my $hung = Crabtel::SilentListener->new;

	register_warehouse($node, url => 'http://127.0.0.1:' . $hung->port, timeout => '1 hour');
	wait_until('a request', sub { $hung->connection_count });
	$node->query(audit_sql('unheard', 1));
	ok $node->wait_for(
		q{SELECT heartbeat_at > :'now' FROM crabtel.workers WHERE name = 'keeper'},
		now => $node->query('SELECT now()')),
	  'does not hold up the keeper';
	like(
		(   $node->psql(
				'postgres', q{SET statement_timeout = 200; SELECT crabtel.overview(fleet => true)})
		)[2],
		qr/canceling statement/,
		'a report can be cancelled');
	set_warehouse(timeout => '100 ms');
	like wait_for_failure($node), qr/^timeout/, 'the keeper gives up after the timeout';
};

subtest 'text that has no UTF-8 form' => sub {
	for my $encoding (qw(SQL_ASCII WIN1252))
	{
		my $database = lc $encoding;
		my $ask = sub { $node->safe_psql($database, @_) };

		$node->query("CREATE DATABASE $database ENCODING $encoding TEMPLATE template0");
		change_setting($node, 'crabtel.database', $database);
		$ask->(sprintf <<~'SQL', $house->url);
			CREATE EXTENSION crabtel;
			CREATE TABLE names (name) AS VALUES (E'\xc3\x81'), (E'\xc1');
			INSERT INTO crabtel.boot_events (workspace_id, template, boot_ms) SELECT name, name, 1 FROM names;
			INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct)
			SELECT now() - interval '1 hour', name, name, ascii(name) FROM names;
			INSERT INTO crabtel.warehouse (url, database, ship_interval) VALUES ('%s', current_database(), '10 ms');
			SQL
		wait_until(
			"shipping from $encoding",
			sub {
				$ask->(q{SELECT every(state = 'caught up') FROM crabtel.warehouse_status}) eq 't';
			});

		my $report = q{SELECT encode(textsend(usage::text), 'escape')
			FROM names, unnest('{sandbox,template}'::text[]) AS key,
				crabtel.usage_report(name, '-infinity', group_by => key, fleet => %s) AS usage ORDER BY 1};
		my $local = $ask->(sprintf $report, 'false');
		like $local, qr/\\301.*\\303\\201/s, "$encoding holds it";
		is $ask->(sprintf $report, 'true'), $local, 'and the warehouse gives it back';
	}
};

unlike slurp_file($node->logfile), qr/WARNING|terminated by signal/, 'the log is clean';

done_testing;
