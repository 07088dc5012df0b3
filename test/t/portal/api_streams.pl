# Server-sent events: each event once and in order, for as long as the reader may have them.
use strict;
use warnings;

use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Process;
use Crabtel::Wait;
use Test::More;

my $node = Crabtel::Portal->launch('main');
my $token = $node->add_member('ann', 'writer', 'acme');

sub insertion
{
	my ($sandbox, $count, $workspace) = @_;

	return
	  sprintf q{INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type, message)
		SELECT now(), '%s', '%s', 'tick', E'two\n\nlines' FROM generate_series(1, %d)},
	  $workspace // 'acme', $sandbox, $count;
}

sub follow
{
	my ($sandbox, $query, $as, @headers) = @_;
	my $stream = Crabtel::HttpConnection->begin(
		$node,
		"GET /v1/sandboxes/$sandbox/events?follow=1&$query",
		$as // $token, @headers);

	$stream->status == 200 or die "no stream: $stream->{head}";
	return $stream;
}

$node->query(insertion($_, 30)) for qw(quiet sb busy);
my $quiet = follow('quiet', 'tail=0');
like($quiet->{head}, qr{^Content-Type: text/event-stream}m, 'a stream says what it is');
is($quiet->paragraph, "id: 30\n\n", 'one without a backlog says where to resume');

my $stream = follow('sb', 'tail=20');
is_deeply($stream->event_ids(20), [ 11 .. 30 ], 'the backlog comes first');
$node->query(insertion('sb', 170));
is_deeply($stream->event_ids(170), [ 31 .. 200 ], '... and then live events, in several batches');
is_deeply(
	follow('sb', 'tail=1', $token, 'Last-Event-ID: 77')->event_ids(123),
	[ 78 .. 200 ],
	'a stream resumes');

my $commit = open_transaction($node, insertion('sb', 1));
my $record = sprintf '{"ts":%d,"sandbox_id":"sb","type":"later"}', time;
my $later = Crabtel::HttpConnection->begin($node, 'POST /v1/ingest/sandbox_events',
	$token, 'Content-Length: ' . length $record)->put($record);
wait_until('the second writer',
	sub { $later->has_input || $node->query('SELECT 1 FROM pg_locks WHERE NOT granted') });
$commit->();
$node->query(insertion('sb', 1)) if $later->status != 200;
is_deeply($stream->event_ids(2), [ 201, 202 ], 'a late commit is not passed over');

my @writers = map { $node->background_psql('postgres') } 1 .. 3;
$_->query_until(qr/begun/, "\\echo begun\n" . (insertion('busy', 2) . ";\n") x 50) for @writers;
is_deeply(
	follow('busy', 'tail=10000')->event_ids(330),
	[ 1 .. 330 ],
	'no gap and no repeat under several writers');
$_->quit for @writers;

ok( $node->wait_for(
		q{SELECT every(xact_start IS NULL AND backend_xmin IS NULL) FROM pg_stat_activity
		  WHERE backend_type IN ('crabtel portal', 'crabtel responder')}),
	'open streams hold no transaction');

# What ends a stream
$node->query(insertion('sb', 300, 'second'));
my %endings = (
	revocation => q{SELECT crabtel.revoke_token(:'token')},
	expiry =>
	  q{UPDATE crabtel_private.tokens SET expires_at = now() WHERE member = :'role'::regrole},
	promotion => q{ALTER ROLE :"role" SUPERUSER},
	ungranting => q{SELECT crabtel.revoke_workspace('acme', :'role')});
my %ending;
for my $role (sort keys %endings)
{
	my $own = $node->add_member($role, 'reader', 'acme', 'second');

	$ending{$role} = follow('sb', 'tail=0', $own);
	$node->query($endings{$role}, role => $role, token => $own);
}
is_deeply($ending{$_}->event_ids(1), [], "$_ ends a stream") for sort keys %ending;

# Clients that do not play along
my $portal = $node->worker_pid('portal');
my $descriptors = descriptor_count($portal);
my @leaving = map { follow('quiet', 'tail=0') } 1 .. 50;
@leaving = ();
ok(wait_until('closed sockets', sub { descriptor_count($portal) <= $descriptors }),
	'a client that hangs up is let go');

$node->query(
	q{INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type, metadata)
	  SELECT now(), 'acme', 'big', 'tick', jsonb_build_object('a', repeat('x ', 2000)) FROM generate_series(1, 2000)}
);
my $deaf = follow('big', 'tail=2000');
is_deeply(
	follow('big', 'tail=2000')->event_ids(2000),
	[ 1 .. 2000 ],
	'one that does not read holds up no other');
is_deeply($deaf->event_ids(2000), [ 1 .. 2000 ], '... and misses nothing');

my $head = Crabtel::HttpConnection->begin($node, 'HEAD /v1/sandboxes/sb/events?follow=1', $token);
is($head->status, 200, 'HEAD of a stream is answered');

is($quiet->paragraph, ": keep-alive\n\n", 'a quiet stream is kept alive');
is($node->worker_pid('portal') . complaints($node), $portal, 'nothing went wrong in the server');

done_testing();
