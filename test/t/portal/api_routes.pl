# Crabbox's and PandaStack's routes, ingest, and what requests leave in the logs.
use strict;
use warnings;

use Crabtel::Operator;
use Crabtel::Portal;
use IO::Compress::Gzip qw(gzip);
use Crabtel::Wait;
use Test::More;

my $node = Crabtel::Portal->launch('main');
my $writer = $node->add_member('ann', 'writer', 'acme');
my $reader = $node->add_member('rob', 'reader', 'acme');
my $outsider = $node->add_member('eve', 'writer', 'other');
my $now = $node->query(q{SELECT to_json(now() - interval '1 min') #>> '{}'});

sub get
{
	my ($path, $token) = @_;
	return $node->request(GET => $path, token => $token // $reader);
}

sub post
{
	my ($path, @options) = @_;
	return $node->request(POST => $path, token => $writer, @options);
}
sub gzipped { my ($text) = @_; gzip(\$text, \my $packed); return $packed; }

sub outcome
{
	my ($response) = @_;
	return "$response->{status} " . ($response->{json}{error} // 'ok');
}

my $odd = "a/b ?#%+'\xc3\xa9";
$node->add_lease('box', undef, workspace_id => 'acme', slug => 'blue-crab');
$node->add_lease('gone', undef, workspace_id => 'acme', state => 'released');
$node->add_lease($odd, undef, workspace_id => 'acme');

# Leases
is(scalar @{ get('/v1/leases')->{json}{leases} }, 3, 'leases are listed');
is(scalar @{ get('/v1/leases?limit=1')->{json}{leases} }, 1, '... up to a limit');
is_deeply([ map { $_->{id} } @{ get('/v1/leases?state=released')->{json}{leases} } ],
	['gone'], '... by state');
is(get('/v1/leases/blue-crab')->{json}{lease}{id}, 'box', 'a slug names a lease');
is( get('/v1/leases/' . $odd =~ s/(\W)/sprintf '%%%02X', ord $1/gaer)->{json}{lease}{id},
	"a/b ?#%+'\x{e9}",
	'an id may hold any character');
is( post('/v1/leases/box/heartbeat', json => { telemetry => { load1 => 0.5 } })
	  ->{json}{lease}{telemetry}{load1},
	0.5,
	'a heartbeat records its sample');
is(outcome(post('/v1/leases/box/heartbeat', json => { telemetry => 'x' })),
	'200 ok', '... and ignores a useless one');
is(outcome(post('/v1/leases/gone/heartbeat')), '409 lease_ended', '... unless the lease has ended');

# Runs
my $started =
  post('/v1/runs', json => { leaseID => 'box', command => [qw(make test)], label => 'ci' });
my $run = "/v1/runs/$started->{json}{run}{id}";
is($started->{status}, 201, 'a run starts');
is_deeply(
	[ @{ get($run)->{json}{run} }{qw(leaseID command label state)} ],
	[ 'box', [qw(make test)], 'ci', 'running' ],
	'... as it was asked for');
is( post("$run/telemetry", json => { telemetry => { load1 => 2 } })
	  ->{json}{run}{telemetry}{start}{load1},
	2,
	'... takes samples');
is(outcome(post("$run/telemetry", json => {})), '400 invalid_telemetry', '... but no empty one');
is(post("$run/finish", json => { exitCode => 0, log => 'x' })->{json}{run}{state},
	'succeeded', "... and finishes ($_)")
  for 1, 2;
is(post('/v1/runs/' . post('/v1/runs')->{json}{run}{id} . '/finish')->{json}{run}{exitCode},
	1, 'no exit code means 1');
is(scalar @{ get('/v1/runs?leaseID=blue-crab')->{json}{runs} }, 1, 'runs are listed by lease');

# Ingest
my %records = (
	audit_log => qq({"ts":"$now","action":"login"}),
	boot_events => qq({"ts":"$now","sandbox_id":"sb","template":"t","boot_ms":40}),
	forkd_audit => qq({"sandbox_id":"sb","op":"exec","unix":"$now","ok":true}),
	gempba => '{"version":1,"ts":'
	  . time
	  . '000,"elapsed_seconds":1,"workers":[{"worker_id":0,"seq_no":1}],"nodes":[]}',
	http_requests => qq({"ts":"$now","method":"GET","route":"/x","status":200,"duration_ms":1}),
	pandastack_events => qq({"time":"$now","sandbox_id":"sb","type":"one","payload":{"a":1}}),
	sandbox_events => qq({"ts":"$now","sandbox_id":"sb","type":"two"}),
	sandbox_metrics => qq({"ts":"$now","sandbox_id":"sb","cpu_pct":50,"mem_bytes":1024}));
is_deeply(
	post("/v1/ingest/$_", content => $records{$_})->{json},
	{ accepted => 1, rejected => 0 },
	"$_ is ingested") for sort keys %records;

my $lines = qq({"ts":"$now","action":"bulk"}\n) x 1000;
my @pieces = unpack '(a5000)*', $lines;
my %gzip = (headers => { 'Content-Encoding' => 'gzip' });
my $stored = 0;
for (
	[ plain => content => $lines ],
	[ gzipped => content => gzipped($lines), %gzip ],
	[ chunked => content => sub { shift @pieces } ])
{
	my ($how, @options) = @$_;

	post('/v1/ingest/audit_log', @options);
	is( $node->query(q{SELECT count(*) FROM crabtel.audit_log WHERE action = 'bulk'}),
		$stored += 1000,
		"a $how body is committed by the time of its answer");
}

$node->query(
	q{CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE check_violation; END';
	  CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON crabtel.runs INITIALLY DEFERRED
	  FOR EACH ROW WHEN (NEW.label = 'doomed') EXECUTE FUNCTION refuse()});
is(post('/v1/runs', json => { label => 'doomed' })->{status},
	403, 'no trigger is deferred to the commit, which a superuser makes');

# PandaStack's reads
is_deeply([ map { $_->{type} } @{ get('/v1/sandboxes/sb/events')->{json}{events} } ],
	[qw(one two)], 'events, oldest first');
is(get('/v1/sandboxes/sb/events?tail=1')->{json}{events}[0]{type}, 'two', '... or their tail');
is(get('/v1/metrics/sandbox/sb?step=1m')->{json}{series}{cpu_pct}[0][1],
	50, 'the series of a sandbox');
is(get('/v1/sandboxes/sb/metrics')->{status}, 200, '... and its present state');
is(get('/v1/metrics/overview?range=24h')->{json}{series}{sb_creates}[0][1], 1, 'the overview');
is(scalar @{ get('/v1/audit?since=1h&limit=7')->{json}{entries} }, 7, 'the audit log');

# Refusals
my @one_thing = (
	'/v1/leases/box', '/v1/leases/blue-crab', $run, '/v1/metrics/sandbox/sb',
	map { "/v1/sandboxes/sb/$_" } qw(metrics events events?follow=1 events?workspace=acme));
my @writes = ('/v1/leases/box/heartbeat', "$run/telemetry", "$run/finish");
my %sample = (json => { telemetry => { load1 => 1 } });
is(outcome($node->request(GET => $_)), '401 unauthorized', "$_ needs a token")
  for @one_thing, qw(/v1/leases /v1/runs /v1/audit /v1/metrics/overview /metrics);
is(outcome(post($_, token => $reader)), '403 forbidden', "a reader cannot post to $_")
  for @writes, qw(/v1/runs /v1/ingest/audit_log);
is(outcome(get($_, $outsider)), '404 not_found', "$_ is hidden from another workspace")
  for @one_thing;
is(outcome(post($_, token => $outsider, %sample)), '404 not_found', "... and so is $_") for @writes;
is( outcome(post('/v1/runs', token => $outsider, json => { leaseID => 'box' })),
	'404 not_found',
	'... and its lease');
is( outcome(post("$_?workspace=acme", token => $outsider, content => $records{audit_log})),
	'403 forbidden',
	"$_ writes to no other workspace") for qw(/v1/runs /v1/ingest/audit_log);
unlike(
	get($_, $outsider)->{content},
	qr/acme|\bbox\b|run_\w{12}|bulk|"sb_creates": \[\[/,
	"$_ shows no other workspace")
  for map { ($_, "$_?workspace=acme") }
  qw(/v1/leases /v1/runs /v1/audit /v1/metrics/overview /metrics);

is(outcome(get('/v1/nothing')), '404 not_found', 'an unknown route');
my $deleted = $node->request(DELETE => '/v1/runs', token => $writer);
is( "$deleted->{status} $deleted->{headers}{allow}",
	'405 GET, HEAD, POST',
	'a wrong method is told the right ones');
is(outcome(get($_)), '400 invalid_request', "$_ is refused")
  for qw(/v1/leases?limit=-1 /v1/leases/%00 /v1/leases/%ff /v1/audit?since=then),
  map { "/v1/metrics/overview?$_" }
  qw(step=7s range=x range=999999w from=2026-13-45 from=2026-02-02&to=2026-01-01);
is(outcome(post('/v1/runs', content => "\xef\xbb\xbf{}")),
	'201 ok', 'a body may have a byte-order mark');
is(outcome(post('/v1/runs', content => $_)), '400 invalid_request', "the body $_ is refused")
  for '{', '[]', '{"command":1}';
is( outcome(post("$run/finish", content => '{"exitCode":1e30}')),
	'400 invalid_request',
	'so is a huge exit code');
is( outcome(post('/v1/ingest/nothing', content => '{}')),
	'400 invalid_request',
	'... an unknown kind');
is(post('/v1/ingest/audit_log', content => substr(gzipped($lines), 0, -9))->{status},
	400, '... gzip that is cut short');
is(post('/v1/ingest/audit_log', content => $lines, %gzip)->{status}, 400, '... gzip that is none');
is(post('/v1/runs', content => '{}', headers => { 'Content-Encoding' => 'br' })->{status},
	415, '... and another encoding');

# The logs
my $id = get('/v1/leases/box?secret=1')->{headers}{'x-request-id'};
is( $node->wait_for(
		q{SELECT workspace_id, method, route, status, actor_id, ip FROM crabtel.http_requests WHERE request_id = :'id'},
		id => $id),
	'acme|GET|/v1/leases/{id}|200|rob|127.0.0.1',
	'a request is logged by its pattern');
is( $node->query(
		q{SELECT workspace_id, action, actor_id, actor_type, ip FROM crabtel.audit_log WHERE request_id = :'id'},
		id => $started->{headers}{'x-request-id'}),
	'acme|run.create|ann|token|127.0.0.1',
	'a change over HTTP is audited');

$node->query(
	q{CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
		NEW.label = current_setting('synchronous_commit') || ' ' || current_setting('lock_timeout');
		RETURN NEW;
	  END $$;
	  CREATE TRIGGER tell BEFORE INSERT ON crabtel.runs FOR EACH ROW EXECUTE FUNCTION tell()});
is(post('/v1/runs')->{json}{run}{label},
	'on 2s', 'logging requests leaves later ones as durable and patient');

for my $case ([ remote_write => 'remote_write' ], [ off => 'local' ])
{
	my ($setting, $expected) = @$case;

	change_setting($node, 'synchronous_commit', $setting);
	wait_until(
		"synchronous_commit = $setting to count as $expected",
		sub { post('/v1/runs')->{json}{run}{label} eq "$expected 2s" });
}

$node->query(
	q{UPDATE crabtel.leases SET slug = 'red-crab' WHERE id = 'box';
	  DELETE FROM crabtel.leases WHERE id = 'gone';
	  INSERT INTO crabtel.sources (name, kind, location, enabled) VALUES ('s', 'gempba', 'tcp://127.0.0.1:1', false);
	  SELECT crabtel.set_retention('audit_log', '400 days', 'acme'), crabtel.revoke_workspace('other', 'eve')}
);
is( $node->query(
		q{SELECT string_agg(DISTINCT action, ' ') FROM crabtel.audit_log WHERE actor_type = 'role'}
	),
	'grant.create grant.delete lease.create lease.delete lease.update retention.create source.create token.create',
	'so are changes through SQL');

is(join("\n", log_lines($node, qr/could not (?:answer|log)/)) . complaints($node),
	q{}, 'nothing went wrong in the server');

done_testing();
