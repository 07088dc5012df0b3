# Past a limit the portal refuses, and one client's trouble is no other's.
use strict;
use warnings;

use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Process;
use Crabtel::Wait;
use IO::Compress::Gzip qw(gzip);
use List::Util         qw(sum0 uniq);
use Test::More;

my $MIB = 1024 * 1024;

my $node = Crabtel::Portal->launch('main', 'crabtel.portal_timeout' => '10min');
my $token = $node->add_member('ann', 'writer', 'acme');
my $other = $node->add_member('rob', 'writer', 'acme');
my $portal = $node->worker_pid('portal');
my $ingest = 'POST /v1/ingest/audit_log';

sub begin { my (@head) = @_; return Crabtel::HttpConnection->begin($node, @head); }

sub post
{
	my ($path, $content) = @_;
	return $node->request(POST => $path, token => $token, content => $content)->{status};
}
sub gzipped { my ($text) = @_; gzip(\$text, \my $packed); return $packed; }

sub others_are_served
{
	return begin('GET /healthz')->status == 200 && begin('GET /v1/leases', $other)->status == 200;
}

# Sizes
is(begin($ingest, $token, 'Expect: 100-continue', 'Content-Length: ' . 32 * $MIB)->status,
	100, 'a body may have 32 MiB');
is(begin($ingest, $token, 'Content-Length: ' . (32 * $MIB + 1))->status,
	413, 'a larger one is refused unread');
is(begin($ingest, 'wrong', "Content-Length: $MIB")->status,
	401, '... as is a large one from a stranger');
is(begin($ingest, 'wrong', "Content-Length: $MIB")->put('x' x $MIB)->status,
	401, '... who hears of it if sending anyway');
my @pieces = (("\n" x $MIB) x 32, "\n");
is(post('/v1/ingest/audit_log', sub { shift @pieces }), 413, 'chunks count together');
is(post('/v1/ingest/audit_log', gzipped("\n" x $MIB) x 128 . gzipped("\n")),
	413, 'gzip may not inflate past 128 MiB');
is(post('/v1/runs', gzipped('{}' . q{ } x (8 * $MIB - 2))), 201, 'JSON may have 8 MiB');
is(post('/v1/runs', gzipped('{}' . q{ } x (8 * $MIB - 1))), 413, '... and no more');

my $most = "\n" x (31 * $MIB);
my @uploads =
  map { begin($ingest, $token, 'Content-Length: ' . (31 * $MIB + 1))->put($most) } 1 .. 8;
is(begin($ingest, $token, 'Content-Length: ' . 31 * $MIB)->put($most)->status,
	503, 'all bodies together may have 256 MiB');
ok(others_are_served(), '... and small requests still fit');
@uploads = ();

# Malformed HTTP
my $chunked =
  "$ingest HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer $token\r\nTransfer-Encoding: chunked\r\n\r\n";
my %malformed = (
	'noise' => "\x16\x03\x01\x00\xff\r\n\r\n",
	'no target' => "GET  HTTP/1.1\r\nHost: a\r\n\r\n",
	'no method' => " /portal HTTP/1.1\r\nHost: a\r\n\r\n",
	'no version' => "GET /portal\r\n\r\n",
	'a header without a colon' => "GET /portal HTTP/1.1\r\nHost\r\n\r\n",
	'a huge target' => 'GET /' . 'a' x 100_000 . " HTTP/1.1\r\n\r\n",
	'a huge cookie' => "GET /portal HTTP/1.1\r\nHost: a\r\nCookie: " . 'a=b; ' x 3000 . "\r\n\r\n",
	'a negative length' => "$ingest HTTP/1.1\r\nHost: a\r\nContent-Length: -1\r\n\r\n",
	'a length that is no number' => "$ingest HTTP/1.1\r\nHost: a\r\nContent-Length: x\r\n\r\n",
	'a bad chunk' => "${chunked}1\r\nx\r\nzz\r\n",
	'a huge chunk' => $chunked . 'f' x 20 . "\r\n");
like(Crabtel::HttpConnection->new($node)->put($malformed{$_})->status,
	qr/\A(?:0|4\d\d|505)\z/, "$_ is refused")
  for sort keys %malformed;
my $pipelined =
  begin('GET /v1/leases', $token)->put_head('GET /v1/leases')->put_head('GET /healthz');
is(join(q{ }, map { $pipelined->status } 1 .. 3),
	'200 401 200', 'pipelined requests are kept apart');

# Slow clients and slow queries
$node->query(
	q{CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(600); RETURN NEW; END';
	  CREATE TRIGGER dawdle BEFORE INSERT ON crabtel.runs FOR EACH ROW EXECUTE FUNCTION dawdle();
	  INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type) VALUES (now(), 'acme', 'sb', 'tick')}
);
my $sleepers = q{FROM pg_stat_activity WHERE wait_event = 'PgSleep'};
my @trickling = (
	Crabtel::HttpConnection->new($node)->put('GET /po'),
	begin($ingest, $token, 'Content-Length: 99')->put('{'));
my @slow = map { begin('POST /v1/runs', $token) } 1 .. 3;
$node->wait_for("SELECT count(*) = 2 $sleepers");
ok(others_are_served(), 'slow queries and slow clients stall no one else');
my $queued = wait_until(
	'a refusal',
	sub {
		(grep { $_->has_input } @slow)[0];
	});
is($queued->status, 503, 'a request past its share of the workers is refused');
like($queued->{head}, qr/^Retry-After: 1/m, '... for now');
$node->query("SELECT pg_terminate_backend(pid) $sleepers");
is($_->status, 503, 'so is one whose worker is ended') for grep { $_ != $queued } @slow;

my $commit = open_transaction($node, 'LOCK crabtel.leases');
is(begin('GET /v1/leases', $token)->status, 503, 'a lock is not waited for long');
$commit->();
change_setting($node, 'crabtel.portal_timeout', '100ms');
is(post('/v1/runs', '{}'), 503, 'a query ends at crabtel.portal_timeout');
change_setting($node, 'crabtel.portal_timeout', '10min');
ok(others_are_served(), 'the workers carry on');

# Endurance
sub make_requests
{
	my ($rounds) = @_;
	my @requests = (
		[ 'GET /v1/leases', $token ],
		[ 'GET /v1/leases/none', $token ],
		['GET /portal'],
		[ 'GET /v1/sandboxes/sb/events?follow=1', $token ],
		[ $ingest, $token ]);

	for (1 .. $rounds) { begin(@$_)->status for @requests }
	return;
}

sub footprint
{
	my ($measure) = @_;

	return sum0 map { $measure->($_) } split /\n/,
	  $node->query(q{SELECT pid FROM pg_stat_activity WHERE backend_type ~ 'portal|responder'});
}

@trickling = @slow = ();
change_setting($node, 'crabtel.portal_workers', 1);
$node->query(
	q{SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE backend_type ~ 'responder'}
);
make_requests(200);
my ($memory, $descriptors) = map { footprint($_) } \&private_memory, \&descriptor_count;
make_requests(600);
cmp_ok(footprint(\&private_memory) - $memory,
	'<', 2 * $MIB, 'memory stays flat over 3,000 requests');
ok(wait_until('closed sockets', sub { footprint(\&descriptor_count) <= $descriptors + 5 }),
	'... and so do descriptors');

# Numbers
sub follow { my ($as) = @_; return begin('GET /v1/sandboxes/sb/events?follow=1', $as); }

my @streams;
is_deeply([ uniq map { push @streams, follow($token); $streams[-1]->status } 1 .. 500 ],
	[200], 'a role is served 500 streams');
is(follow($token)->status, 503, '... and no more');
is(follow($node->add_token('ann'))->status, 503, '... whatever its token');
is(follow($other)->status, 200, '... which leaves room for others');

my @idle = map { Crabtel::HttpConnection->new($node) } 1 .. 1800;
is($idle[0]->status, 0, 'past 2,000 connections the longest idle are closed');
ok(wait_until('room', \&others_are_served), '... and new ones are served');

is($node->worker_pid('portal') . complaints_but_for_locks($node),
	$portal, 'the portal came through it all');

done_testing();
