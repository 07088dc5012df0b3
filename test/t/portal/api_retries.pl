# 200 is stored, 503 is not and 504 is unknown; with an Idempotency-Key a retry is always safe.
use strict;
use warnings;

use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Receiver qw(export_request framed);
use Crabtel::Routes;
use Crabtel::Wait;
use IO::Compress::Gzip qw(gzip);
use Test::More;

my $MIB = 1024 * 1024;
my $INGEST = '/v1/ingest/audit_log';

my $node = Crabtel::Receiver->launch('main', 'crabtel.portal_timeout' => '10min');
my $token = $node->add_member('ann', 'writer', 'acme');
$node->wait_for_grpc;

sub gzipped { my ($text) = @_; gzip(\$text, \my $packed); return $packed; }
sub record { my ($action) = @_; return qq({"ts": $^T, "action": "$action"}\n); }

sub post
{
	my ($path, $key, $content, $as) = @_;

	return $node->request(
		POST => $path,
		token => $as // $token,
		content => $content,
		headers => { 'Idempotency-Key' => $key, 'Content-Type' => 'application/json' });
}

# The key is also the record's action.
sub begin_post
{
	my ($key) = @_;

	return Crabtel::HttpConnection->begin(
		$node, "POST $INGEST", $token,
		"Idempotency-Key: $key",
		'Content-Length: ' . length record($key))->put(record($key));
}

sub stored
{
	my ($action) = @_;

	return $node->query(q{SELECT count(*) FROM crabtel.audit_log WHERE action = :'action'},
		action => $action);
}

sub responder_in
{
	my ($event) = @_;

	return $node->wait_for(
		q{SELECT pid FROM pg_stat_activity WHERE backend_type = 'crabtel responder' AND wait_event = :'event'},
		event => $event);
}

subtest 'the same key gives the first answer' => sub {
	$node->add_lease('one', undef, workspace_id => 'acme');
	$node->query(q{INSERT INTO crabtel.runs (id, lease_id) VALUES ('one', 'one')});

	my %bodies = (
		'/v1/traces' => '{"resourceSpans": []}',
		'/v1/leases' => '{}',
		'/v1/runs/report' => <<~'JSON');
		{"run_id": "r", "key": "0123456789abcdef", "lease": "one", "command": [], "method": "proc",
		 "started_at": "2026-05-07T07:42:18Z", "wall_seconds": 1}
		JSON

	for my $route (grep { $_->{method} eq 'POST' } all_routes())
	{
		my $path = $route->{pattern} =~ s/\{id\}/one/r =~ s/\{kind\}/audit_log/r;
		my $body = $bodies{$path}
		  // qq({"ts": $^T, "action": "walked", "type": "walked", "telemetry": {"load1": 1}});
		my ($first, $again) = map { post($path, $path, $body) } 1, 2;

		is( "$again->{status} $again->{content}"
			  . ($again->{headers}{'idempotent-replayed'} // q{}),
			"$first->{status} $first->{content}true",
			$path);
	}
	is(stored('walked') . $node->query('SELECT count(*) FROM crabtel.runs'),
		'13', '... and stores once');

	post($INGEST, 'a', $_) for record('a'), gzipped(record('a'));
	is(stored('a'), 1, 'compression does not make it another request');
	is(post(@$_)->{json}{error}, 'idempotency_key_reused', 'another body, path or query does')
	  for [ $INGEST, 'a', record('b') ], [ '/v1/ingest/boot_events', 'a', record('a') ],
	  [ "$INGEST?source=b", 'a', record('a') ];
	post($INGEST, 'a', record('a'), $node->add_token('ann'));
	is(stored('a'), 2, 'each token has keys of its own');
	is(post('/v1/runs', 'c', '[')->{status} . post('/v1/runs', 'c', '{}')->{status},
		'400201', 'a refused request does not use up its key');
	is(post($INGEST, 'k' x 256, record('long'))->{status}, 400, 'a key has at most 255 bytes');

	is( join(
			q{ },
			map {
				$node->call(
					framed(export_request($_, [1])),
					token => $token,
					headers => { 'idempotency-key' => 'spans' })->{'grpc-status'}
			} 1,
			1,
			2),
		'0 0 3',
		'gRPC takes a key too');
};

subtest 'keys expire, and are bounded' => sub {
	my $keys = 'crabtel_private.idempotency_keys';

	$node->query("UPDATE $keys SET expires_at = now()");
	is(post($INGEST, 'a', record('later'))->{status}, 200, 'an expired key is free again');
	is($node->query("SELECT count(*) FROM $keys"), 1, '... and others are removed');

	post($INGEST, 'heavy', record('heavy'));
	$node->query(
		"UPDATE $keys SET bytes_so_far = bytes_so_far + 64 * $MIB - 100 WHERE bytes_so_far = (SELECT max(bytes_so_far) FROM $keys)"
	);
	post($INGEST, 'newest', record('newest'));
	is($node->query("SELECT count(*) FROM $keys"), 2, 'past 64 MiB the oldest goes');
};

$node->query(<<~'SQL');
	CREATE FUNCTION pass_gate() RETURNS trigger LANGUAGE plpgsql SET lock_timeout = 0
	AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NEW; END';
	CREATE TRIGGER gate BEFORE INSERT ON crabtel.runs FOR EACH ROW EXECUTE FUNCTION public.pass_gate();
	SQL

sub begin_run
{
	my ($body, @headers) = @_;

	return Crabtel::HttpConnection->begin($node, 'POST /v1/runs',
		$token, @headers, 'Content-Length: ' . length $body)->put($body);
}

sub wait_at_gate_for
{
	my ($time) = @_;

	return $node->wait_for(
		q{SELECT true FROM pg_locks WHERE locktype = 'advisory' AND waitstart < now() - :'time'::interval},
		time => $time);
}

subtest 'both in flight' => sub {
	my $open = open_transaction($node, 'SELECT pg_advisory_xact_lock(1)');
	my @twins = map { begin_run('{"label": "twin"}', 'Idempotency-Key: twin') } 1 .. 3;

	wait_at_gate_for('3.5 s');
	$open->();
	is(join(q{ }, map { $_->status } @twins), '201 201 201', 'repeats wait as long as the first');
	is($_->{body}, $twins[0]{body}, '... and get its answer') for @twins[ 1, 2 ];
	is($node->query(q{SELECT count(*) FROM crabtel.runs WHERE label = 'twin'}), 1, 'one is stored');
};

subtest 'a large body has more time' => sub {
	my $open = open_transaction($node, 'SELECT pg_advisory_xact_lock(1)');

	change_setting($node, 'crabtel.portal_timeout', '1s');
	is(begin_run('{"label": "late"}')->status, 503, 'a small one has crabtel.portal_timeout');
	my $large = begin_run(gzipped('{}' . q{ } x (8 * $MIB - 2)));
	wait_until(
		'that time to pass',
		sub {
			$large->has_input
			  || $node->query(
				q{SELECT true FROM pg_locks WHERE locktype = 'advisory' AND waitstart < now() - interval '1.2 s'}
			  );
		});
	$open->();
	is($large->status, 201, 'a large one has that for each MiB, once inflated');
	is($node->query(q{SELECT count(*) FROM crabtel.runs WHERE label = 'late'}),
		0, 'what got 503 is not stored');
	change_setting($node, 'crabtel.portal_timeout', '10min');
};

subtest 'a responder that ends during its commit' => sub {
	change_setting($node, 'synchronous_standby_names', 'absent');
	my $post = begin_post('unsure');

	$node->query('SELECT pg_terminate_backend(:pid)', pid => responder_in('SyncRep'));
	is($post->status, 504, 'the outcome is unknown');

	change_setting($node, 'crabtel.portal_timeout', '500ms');
	is(wait_until('a commit', sub { begin_post('unsure')->status =~ s/503//r }),
		504, '... and stays so while the standby is away');

	change_setting($node, 'crabtel.portal_timeout', '10min');
	change_setting($node, 'synchronous_standby_names', q{});
	$node->stop('immediate');
	$node->start;
	$node->wait_for_portal;
	is(begin_post('unsure')->status, 200, 'a retry succeeds, also after a crash');
	is(stored('unsure'), 1, '... and it is stored once');
};

done_testing();
