# The portal comes, moves and goes with its settings, and stands in nobody's way.
use strict;
use warnings;

use Crabtel::HttpConnection;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::SilentListener;
use Crabtel::Wait;
use PostgreSQL::Test::Utils qw(run_command slurp_file system_or_bail);
use Test::More;

my $node =
  Crabtel::Portal->launch('main', 'crabtel.listen' => q{}, 'crabtel.portal_timeout' => '10min');
my $address = '127.0.0.1:' . $node->http_port;
my $token = $node->add_member('ann', 'writer', 'acme');
my $processes =
  q{FROM pg_stat_activity WHERE backend_type IN ('crabtel portal', 'crabtel responder')};

sub is_listening { return $node->request(GET => '/healthz')->{success}; }

sub doctor_says
{
	my ($words) = @_;

	return $node->wait_for(
		q{SELECT detail ~ :'words' FROM crabtel.doctor() WHERE item = 'portal worker' AND NOT ok},
		words => $words);
}

# Returns the certificate's path; the key's has ".key" added.
sub make_certificate
{
	my ($name) = @_;
	my $path = secret_dir() . "/$name.pem";

	system_or_bail(
		qw(openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test),
		qw(-addext subjectAltName=IP:127.0.0.1),
		'-out', $path, '-keyout', "$path.key");
	chmod 0600, $path, "$path.key";
	return $path;
}

# The head and body of an answer, or nothing unless the portal has that certificate.
sub get_over_tls
{
	my ($certificate, $path) = @_;

	return (
		run_command(
			[
				qw(curl -qsi --noproxy * --max-time 60 --cacert), $certificate,
				"https://$address$path"
			]))[0];
}

# Returns a stream and a request that is stuck in its query.
sub occupy
{
	$node->wait_for_portal;
	$node->query(
		q{CREATE OR REPLACE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql
		  AS 'BEGIN PERFORM pg_sleep(600); RETURN NEW; END';
		  CREATE OR REPLACE TRIGGER dawdle BEFORE INSERT ON crabtel.runs FOR EACH ROW EXECUTE FUNCTION dawdle();
		  INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type) VALUES (now(), 'acme', 'sb', 'tick')}
	);
	my @clients = (follow(), Crabtel::HttpConnection->begin($node, 'POST /v1/runs', $token));

	$node->wait_for("SELECT 1 $processes AND wait_event = 'PgSleep'");
	return @clients;
}

sub follow
{
	my $stream =
	  Crabtel::HttpConnection->begin($node, 'GET /v1/sandboxes/sb/events?follow=1&tail=0', $token);

	$stream->status == 200 or die "no stream: $stream->{head}";
	return $stream;
}

wait_for_workers($node, 'running');
is( $node->query(
		qq{SELECT boot_val, (SELECT count(*) $processes) FROM pg_settings WHERE name = 'crabtel.listen'}
	),
	'|0',
	'the portal is off by default, and has no process');

my $squatter = Crabtel::SilentListener->new;
change_setting($node, 'crabtel.listen', '127.0.0.1:' . $squatter->port);
ok(doctor_says('could not listen on'), 'doctor() tells of a port in use');
change_setting($node, 'crabtel.listen', $address);
ok(wait_until('the portal', \&is_listening), 'a reload moves it');
ok($node->wait_for(q{SELECT ok FROM crabtel.doctor() WHERE item = 'portal worker'}),
	'... and doctor() is content');

# TLS
my ($old, $new) = map { make_certificate($_) } qw(old new);
my $served = secret_file('served.pem', 'no certificate');
change_setting($node, 'crabtel.tls_certificate_path', $served);
ok(doctor_says('not a PEM certificate'), 'doctor() tells of a bad certificate');
ok(!is_listening(), '... which does not mean plain HTTP');
change_setting($node, 'crabtel.tls_certificate_path', $node->data_dir . '/PG_VERSION');
ok(doctor_says('secret_dirs'), 'a certificate must be under secret_dirs');

secret_file('served.pem', slurp_file($old) . slurp_file("$old.key"));
change_setting($node, 'crabtel.tls_certificate_path', $served);
like(
	wait_until('TLS', sub { get_over_tls($old, "/login?token=$token") }),
	qr/^Set-Cookie: .*; Secure\r$/m,
	'over TLS the cookie is for TLS alone');
ok(!is_listening(), '... and plain HTTP is not answered');
secret_file('served.pem', slurp_file($new));
change_setting($node, 'crabtel.tls_key_path', "$new.key");
like(wait_until('the new certificate', sub { get_over_tls($new, '/healthz') }),
	qr/"ok"/, 'a reload renews the certificate');

change_setting($node, 'crabtel.listen', q{});
ok($node->wait_for("SELECT count(*) = 0 $processes"), 'a reload turns it off');
$node->query(
	'ALTER SYSTEM RESET crabtel.tls_key_path; ALTER SYSTEM RESET crabtel.tls_certificate_path');
change_setting($node, 'crabtel.listen', $address);

# With clients at work
my ($stream, $stuck) = occupy();
$node->query('SELECT pg_terminate_backend(:pid)', pid => $node->worker_pid('portal'));
is($stuck->status, 0, 'ending the portal hangs up on its clients');
ok($node->wait_for("SELECT count(*) = 0 $processes AND wait_event = 'PgSleep'"),
	'... and ends their queries');

($stream, $stuck) = occupy();
$node->stop('fast');
is_deeply($stream->event_ids(1), [], 'a fast shutdown waits for no client');
is(complaints_but_for_locks($node), q{}, 'nothing has gone wrong in the server');

$node->start;
$node->wait_for_portal;
$stream = follow();
$node->query('DROP EXTENSION crabtel CASCADE');
is_deeply($stream->event_ids(1), [], 'DROP EXTENSION ends streams');
ok($node->wait_for("SELECT count(*) = 0 $processes"), '... and the portal');
$node->query(q{CREATE EXTENSION crabtel; SELECT crabtel.grant_workspace('acme', 'ann')});
$token = $node->add_token('ann');

($stream, $stuck) = occupy();
$node->disconnect;
is(scalar $node->psql('template1', 'DROP DATABASE postgres'), 0, 'DROP DATABASE is not held up');
$node->stop;

# The server's own launcher, three workers and the portal take five slots.
my $crowded = Crabtel::Portal->launch('crowded', max_worker_processes => 5);
is($crowded->request(GET => '/v1/leases')->{status},
	503, 'without a worker slot a request is refused');
like(
	$crowded->wait_for(
		q{SELECT detail FROM crabtel.doctor() WHERE item = 'portal worker' AND NOT ok}),
	qr/raise max_worker_processes/,
	'... and doctor() says why');

done_testing();
