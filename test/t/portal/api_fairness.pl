# Whatever one credential does, others find room and a responder.  All with the default worker slots.
use strict;
use warnings;

use Crabtel::GrpcConnection;
use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Receiver qw(export_request framed);
use Crabtel::Wait;
use Test::More;

my $MIB = 1024 * 1024;
my $INGEST = 'POST /v1/ingest/audit_log';

my $node =
  Crabtel::Receiver->launch('main', max_worker_processes => 8, 'crabtel.portal_timeout' => '10min');
my ($greedy, $second, $modest) = map { $node->add_member($_, 'writer', $_) } qw(ann eve rob);
$node->wait_for_grpc;

sub begin { my (@head) = @_; return Crabtel::HttpConnection->begin($node, @head); }

sub send_lines
{
	my ($token, $bytes) = @_;

	return begin($INGEST, $token, "Content-Length: $bytes")->put("\n" x $bytes)->status;
}

sub send_spans
{
	my ($token) = @_;

	return $node->call(framed(export_request(1, [1], 100_000)), token => $token)->{'grpc-status'};
}

# A connection, and whether its body is wanted.
sub announce
{
	my (@head) = @_;
	my $upload = begin(@head, 'Expect: 100-continue', 'Content-Length: ' . 32 * $MIB);

	return { connection => $upload, status => $upload->status };
}

subtest 'room for uploads' => sub {
	my @stalled = map { announce($INGEST, q{ } x $_ . $greedy) } 1 .. 8;

	is( "@{[ map { $_->{status} } @stalled ]}",
		'100 100 100 100 503 503 503 503',
		'a token gets half of it, however its header is spelled');
	is(send_lines($greedy, $MIB), 503, '... and then waits');
	is(send_lines($greedy, 100), 200, '... but not with a small body');
	is(announce($INGEST, $modest)->{status}, 100, 'another token has room for the largest');
	is(send_spans($modest), 0, '... and over gRPC');

	@stalled = ();
	ok(wait_until('room', sub { send_lines($greedy, $MIB) == 200 }), 'hanging up frees it');

	for (1 .. 8)
	{
		push @stalled,
		  Crabtel::GrpcConnection->begin($node)->open_call($second, pack 'x N', 16 * $MIB - 5);
		$stalled[-1]->await('WINDOW_UPDATE');
	}
	is(send_lines($second, $MIB), 503, 'gRPC calls count against the same share');
	is(send_spans($modest), 0, '... and hold up no other sender');
};

subtest 'room for answers' => sub {
	$node->query(
		q{INSERT INTO crabtel.runs (id, workspace_id, label)
		  VALUES ('large', 'ann', repeat('x', 45e6::int)), ('medium', 'rob', repeat('x', 1e6::int))});
	my @unread;

	for (1 .. 3)
	{
		push @unread, begin('GET /v1/runs/large', $greedy);
		wait_until('an answer', sub { $unread[-1]->has_input });
	}
	is($unread[-1]->status, 503, 'a token that reads no answers gets no more');
	is(begin('GET /v1/runs/medium', $modest)->status, 200, '... and another token does');
	$node->query('DELETE FROM crabtel.runs');
};

# Whatever reads or writes a run stands still while the gate is shut.
$node->query(<<~'SQL');
	INSERT INTO crabtel.runs (workspace_id) VALUES ('ann'), ('eve');
	CREATE FUNCTION pass_gate() RETURNS boolean LANGUAGE sql SET lock_timeout = 0
	RETURN pg_advisory_xact_lock_shared(1) IS NOT NULL;
	CREATE POLICY gate ON crabtel.runs AS RESTRICTIVE USING (pass_gate());
	SQL

sub shut_gate { return open_transaction($node, 'SELECT pg_advisory_xact_lock(1)'); }

sub wait_at_gate
{
	my ($count) = @_;

	return $node->wait_for(
		"SELECT count(*) >= $count FROM pg_locks WHERE locktype = 'advisory' AND objid = 1 AND NOT granted"
	);
}

subtest 'responders' => sub {
	my @sessions =
	  map { $node->request(GET => "/login?token=$greedy")->{headers}{'set-cookie'} =~ s/;.*//r }
	  1 .. 3;
	my $open = shut_gate();
	my @slow = (
		begin('GET /portal/runs', $greedy),
		map { begin('GET /portal/runs', undef, "Cookie: $_") } @sessions);

	wait_at_gate(1);
	is(begin('GET /v1/leases', $modest)->status, 200, 'a token and its sessions stall no reader');

	push @slow, map { begin('GET /portal/runs', $second) } 1 .. 3;
	wait_at_gate(2);
	is(send_lines($modest, $_), 200, "two slow readers do not stall a body of $_ bytes")
	  for 100, $MIB;
	is(send_spans($modest), 0, '... nor gRPC');
	is(send_lines($greedy, 100), 200, '... nor their own writes');
	$open->();
	$_->status for @slow;

	$open = shut_gate();
	@slow =
	  map { begin('POST /v1/runs', $greedy, "Content-Length: $MIB")->put(q{ } x $MIB) } 1 .. 3;
	wait_at_gate(1);
	is(begin('GET /v1/leases', $modest)->status, 200, 'large bodies stall no reader');
	$open->();
	is("@{[ map { $_->status } @slow ]}", '201 201 201', '... and are taken in turn');
};

is(complaints_but_for_locks($node), q{}, 'nothing went wrong in the server');

done_testing();
