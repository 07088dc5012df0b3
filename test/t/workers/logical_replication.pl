# A subscriber to all tables is an exact copy, and can take over.  doctor() names other set-ups.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::History;
use Crabtel::Operator;
use Test::More;

my $publisher =
  Crabtel::Cluster->launch('publisher', wal_level => 'logical', max_wal_senders => 10);
my $subscriber = Crabtel::Cluster->launch(
	'subscriber',
	'crabtel.maintenance_interval' => '100ms',
	wal_retrieve_retry_interval => '100ms',
	max_worker_processes => 12);
my @tables = split /\n/,
  $publisher->query(
	q{SELECT oid::regclass FROM pg_class WHERE relnamespace::regnamespace::text ~ '^crabtel' AND relkind = 'r'}
  );

sub findings
{
	my ($node) = @_;

	return $node->query(
		q{SELECT item, detail FROM crabtel.doctor() WHERE NOT ok AND item ~ '^(publ|subs)|worker'});
}

sub is_exact_copy
{
	my ($name) = @_;
	my $digests = join ' UNION ALL ',
	  map { "SELECT '$_', count(*), md5(string_agg(t::text, '' ORDER BY t::text)) FROM $_ AS t" }
	  @tables;

	$publisher->wait_for_catchup('copy');
	is_deeply [ split /\n/, $subscriber->query($digests) ],
	  [ split /\n/, $publisher->query($digests) ],
	  $name;
	return is_deeply answers_of($subscriber, 'acme'), answers_of($publisher, 'acme'),
	  'with the same reports';
}

is $publisher->query(
	join ' UNION ALL ',
	map {
		qq{SELECT '$_' WHERE EXISTS (TABLE $_)
			AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = '$_'::regclass AND tgname = 'yield_to_publisher')}
	} @tables),
  q{}, 'each table with built-in rows yields to the publisher';

$publisher->query(
	q{CREATE ROLE ann IN ROLE crabtel_writer;
	  SELECT crabtel.grant_workspace('acme', 'ann'), crabtel.create_token('ann');
	  SELECT crabtel.set_retention('audit_log', '500 days');
	  UPDATE crabtel.alert_rules SET threshold = 7 WHERE name = 'RejectsRising';
	  INSERT INTO crabtel.warehouse (url, enabled) VALUES ('http://127.0.0.1:1', false);}
	  . slices_sql('acme', 0, 1) . 'CREATE PUBLICATION everything FOR ALL TABLES');
$subscriber->query(q{CREATE SUBSCRIPTION copy CONNECTION :'publisher' PUBLICATION everything},
	publisher => $publisher->connstr('postgres'));

ok $subscriber->wait_for(
	q{SELECT true FROM crabtel.doctor()
	  WHERE NOT ok AND detail ~ 'not copied yet: crabtel.workspace_grants, crabtel_private.tokens$'}),
  'doctor() names the tables that wait for a missing role';
$subscriber->query('CREATE ROLE ann IN ROLE crabtel_writer');
$subscriber->wait_for_subscription_sync($publisher, 'copy');
$subscriber->wait_for(
	q{SELECT every(state = 'subscriber') FROM crabtel.workers WHERE name <> 'portal'});
is findings($_), q{}, 'doctor() is content on the ' . $_->name for $publisher, $subscriber;

# The keeper would otherwise change the backlog between two looks at it.
change_setting($publisher, 'crabtel.database', 'template1');
$publisher->wait_for(q{SELECT state = 'no extension' FROM crabtel.workers WHERE name = 'keeper'});
is_exact_copy('the first copy is exact');

like(
	($subscriber->psql('postgres', "CALL crabtel.$_()"))[2],
	qr/on a subscriber/,
	"$_() is refused there") for qw(rollup expire);

$publisher->query(
	slices_sql('acme', 2) . q{
	INSERT INTO crabtel.leases (id, workspace_id) VALUES ('box', 'acme');
	INSERT INTO crabtel.runs (id, lease_id) VALUES ('run', 'box');
	INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1)
	SELECT 'box', now() - age * interval '1 s', age FROM generate_series(1, 70) AS age;
	SELECT crabtel.finish_run('run', 0);
	SELECT crabtel.ingest('prometheus', format(E'up 1 %s000\n', extract(epoch FROM now())::bigint - 9000), 'acme');
	CALL crabtel.rollup();
	SELECT crabtel_private.merge_dirty_ranges();
	UPDATE crabtel.warehouse SET hold = '0';
	SELECT crabtel.set_retention(name, '1 hour') FROM unnest('{sandbox_metrics,boot_events,http_requests}'::text[]) AS name;
	CALL crabtel.expire();
	DELETE FROM crabtel.leases});
is_exact_copy('so is the copy after writing, packing and expiring');

subtest 'publications that give wrong figures' => sub {
	$publisher->query(
		q{CREATE PUBLICATION harmless FOR TABLE crabtel.leases, crabtel_private.audit_log;
		  CREATE PUBLICATION schemas FOR TABLES IN SCHEMA crabtel, crabtel_private;
		  CREATE PUBLICATION inserts FOR ALL TABLES WITH (publish = 'insert');
		  CREATE PUBLICATION part FOR TABLE crabtel_private.tallies});
	like findings($publisher),
	  qr/^publication inserts\|it does not publish all.*\npublication part\|it lacks.*\z/m,
	  'are named';
	unlike findings($publisher), qr/harmless|schemas/, 'and no others';
};

subtest 'subscriptions that do' => sub {
	$subscriber->query(
		q{CREATE SUBSCRIPTION part CONNECTION :'publisher' PUBLICATION part
		  WITH (enabled = false, create_slot = false, slot_name = NONE)},
		publisher => $publisher->connstr('postgres'));
	like findings($subscriber), qr/\Asubscription copy\|another .*\nsubscription part\|it lacks/,
	  'a second one, of a part';
	$subscriber->query('DROP SUBSCRIPTION part; ALTER SUBSCRIPTION copy DISABLE');
	like findings($subscriber), qr/it is disabled/, 'a disabled one';
	$subscriber->query('ALTER SUBSCRIPTION copy SET (binary = true)');
	like findings($subscriber), qr/it is binary/, 'a binary one';
};

subtest 'the subscriber takes over' => sub {
	$publisher->wait_for('SELECT NOT EXISTS (SELECT FROM pg_replication_slots WHERE active)');
	$subscriber->query('DROP SUBSCRIPTION copy');
	$_->query(slices_sql('acme', 3)) for $publisher, $subscriber;
	$publisher->query('CALL crabtel.rollup(); CALL crabtel.expire()');
	wait_for_keeper($subscriber, 'expire');
	is_deeply answers_of($subscriber, 'acme'), answers_of($publisher, 'acme'), 'and counts on';
	ok $subscriber->wait_for('SELECT NOT EXISTS (TABLE crabtel_private.dirty_ranges)'),
	  'its backlog grows';
	is scalar log_lines($subscriber, qr/duplicate key|append-only|by signal/), 0,
	  'nothing collided';
};

done_testing;
