# The keeper evaluates alerts and posts them to a real Alertmanager, whatever other receivers do.
use strict;
use warnings;

use Crabtel::Alertmanager;
use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::SilentListener;
use Crabtel::Wait;
use Cwd qw(abs_path);
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.alert_interval' => '100ms',
	'crabtel.log_dirs' => $folder,
	autovacuum => 'off');
my $manager = Crabtel::Alertmanager->new;
my $hung = Crabtel::SilentListener->new;
my $dead_port = PostgreSQL::Test::Cluster::get_free_port();

sub add_receiver
{
	my ($port) = @_;

	return $node->query(q{INSERT INTO crabtel.alertmanagers VALUES (:'url')},
		url => "http://127.0.0.1:$port/");
}

sub set_ready_snapshots
{
	my ($count) = @_;

	return $node->query(
		q{SELECT crabtel.ingest('prometheus', :'text', 'acme')},
		text => qq(mitos_pool_ready_snapshots{pool="a \\"b\\""} $count\n));
}

# The hung one comes first, since its post takes long to time out.
wait_for_workers($node, 'running');
add_receiver($_) for $hung->port, $manager->port;
wait_until('a post', sub { $hung->connection_count });

# Every change takes a transaction id, unlike the server's own WAL records.
my $next_id = 'SELECT pg_snapshot_xmax(pg_current_snapshot())';
my $before = $node->query($next_id);
my $log_size = -s $node->logfile;
wait_for_heartbeats($node);
is $node->query($next_id), $before, 'an idle keeper writes nothing';
is slurp_file($node->logfile, $log_size), q{}, 'and logs nothing';

add_receiver($dead_port);
$node->query(q{UPDATE crabtel.alert_rules SET hold = '0'});
set_ready_snapshots(0);
my $alert = wait_until('the alert', sub { ($manager->alerts('WarmPoolStarved'))[0] });
is_deeply $alert->{labels},
  { alertname => 'WarmPoolStarved', pool => 'a "b"', severity => 'critical', workspace => 'acme' },
  'a firing alert arrives with its labels';
is $alert->{annotations}{value}, 0, 'and its value';

$node->query(
	q{SELECT crabtel.ingest('forkd_metering', '{"Sandboxes": [{"ID": "a", "MemoryUnique": 1}]}')});
my $text = $node->query('SELECT crabtel.prometheus()');
like $text, qr/^crabtel_alerts\{.*^crabtel_metering_/ms, 'prometheus() has alerts and metering';
ok IPC::Run::run([qw(promtool check metrics)], '<', \$text), 'and passes promtool';

set_ready_snapshots(1);
ok wait_until('its end', sub { !$manager->alerts('WarmPoolStarved') }), 'a resolved one ends there';

# Both go on storing something: an "up" of 0, and a reject.
append_to_file("$folder/metering", '<html>');
$node->query(
	q{INSERT INTO crabtel.sources (name, kind, location, poll_interval)
	  VALUES ('down', 'prometheus', :'url', '1 s'), ('garbled', 'forkd_metering', :'file', '1 s')},
	url => "http://127.0.0.1:$dead_port",
	file => "$folder/metering");
$node->wait_for(q{SELECT bool_and(state = 'retrying') FROM crabtel.source_status});
$node->query('SELECT crabtel.evaluate_alerts()');
is $node->query(
	q{SELECT DISTINCT labels ->> 'source' FROM crabtel.alerts
	  WHERE name = 'SourceStalled' AND state = 'firing' ORDER BY 1}),
  "down\ngarbled", 'a source whose every poll fails is stalled';

my $complaints = q{FROM crabtel.doctor() WHERE item = 'alertmanager' AND NOT ok};
$node->wait_for("SELECT count(*) = 2 $complaints");
like $node->query("SELECT detail $complaints"), $_, "doctor() tells of $_"
  for qr/:$dead_port\b/, qr/:${\ $hung->port}\b/;
is $node->query('SELECT count(*) FROM crabtel.alertmanagers WHERE last_error IS NULL'), 1,
  'and not of the receiver that works';
is scalar(log_lines($node, qr/could not post alerts/)), 2, 'each failure is logged once';
is complaints($node), q{}, 'nothing went wrong in the server';

done_testing;
