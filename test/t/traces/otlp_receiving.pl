# Senders are answered as OTLP says, and a write-only token can do nothing but send.
use strict;
use warnings;

use Crabtel::GrpcConnection;
use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Receiver qw(decode_raw export_request framed);
use Crabtel::Wait;
use IO::Compress::Gzip qw(gzip);
use IO::Socket::INET;
use JSON::PP     qw(encode_json);
use MIME::Base64 qw(decode_base64);
use Test::More;

my $MIB = 1024 * 1024;
my $PROTOBUF = 'application/x-protobuf';
my $RETRY_INFO =
  qr{\A1: 14 .* 3 \{ 1: "type.googleapis.com/google.rpc.RetryInfo" 2 \{ 1 \{ 1: 1 \}};

my $node = Crabtel::Receiver->launch(
	'main',
	log_statement => 'all',
	log_parameter_max_length_on_error => -1);
my $full = $node->add_member('ann', 'writer', 'acme');
my $reader = $node->add_member('rob', 'reader', 'acme');
my $token = $node->add_write_only_token('ann');
my $portal = $node->worker_pid('portal');
$node->wait_for_grpc;

sub gzipped { my ($text) = @_;           gzip(\$text, \my $packed); return $packed; }
sub call    { my ($body, %options) = @_; return $node->call($body, token => $token, %options); }
sub code    { my (@call) = @_;           return call(@call)->{'grpc-status'}; }
sub dial    { return Crabtel::GrpcConnection->begin($node); }

sub post
{
	my ($body, %options) = @_;

	return $node->request(
		POST => '/v1/traces',
		token => $token,
		content => $body,
		%options,
		headers => { 'Content-Type' => $PROTOBUF, %{ $options{headers} // {} } });
}

sub stored
{
	my ($trace) = @_;

	return $node->query(
		q{SELECT count(*) FROM crabtel.spans WHERE trace_id = :'id' AND workspace_id = 'acme'},
		id => sprintf '%032x',
		$trace);
}

# Success
my $batch = export_request(1, [ 1, 2 ]);
is_deeply(
	[ @{ call(framed($batch)) }{qw(grpc-status body)} ],
	[ 0, framed(q{}) ],
	'a call is answered OK');
my $answer = post(gzipped($batch), headers => { 'Content-Encoding' => 'gzip' });
is( "$answer->{status} $answer->{headers}{'content-type'} " . ($answer->{content} // q{}),
	"200 $PROTOBUF ",
	'so is the same batch over HTTP');
is(stored(1), 2, "... and it is stored once, in the token's workspace");
is(code(framed(q{})) . post(q{})->{status}, '0200', 'an empty request is fine');

my @lengths = grep { length export_request(2, [$_], $_) == 125 } 1 .. 99;
is(post(export_request(2, \@lengths, @lengths))->{status} . stored(2),
	'2001', 'protobuf may begin with a line break and a brace');
is(code(framed(export_request(3, [ 1 .. 100 ], 5 * $MIB))) . stored(3),
	'0100', 'megabytes pass flow control');

# Partial success
my $partial = qr/\A1 \{ 1: 1 2: "span 2: .+" \}\z/;
like(decode_raw(substr call(framed(export_request(4, [ 1, 0 ])))->{body}, 5),
	$partial, 'a rejected span is a partial success');
like(decode_raw(post(export_request(4, [ 2, 0 ]))->{content}), $partial, '... over HTTP');
is(stored(4), 2, '... and the rest is stored');
my %json = (headers => { 'Content-Type' => 'application/json; charset=utf-8' });
is( post('{"resourceSpans": [{"scopeSpans": [{"spans": [{"name": "no ids"}]}]}]}', %json)
	  ->{json}{partialSuccess}{rejectedSpans},
	1,
	'... and in JSON');

# Refusals
my $good = export_request(5, [1]);
my $bomb = gzipped('x' x $MIB) x 17;
for my $case (
	[ 'no token', 401, 16, $good, undef ],
	[ "a reader's token", 403, 7, $good, $reader ],
	[ 'a message that breaks off', 400, 3, $good . substr($good, 0, -3), $token ],
	[ 'gzip that is none', 400, 3, $good, $token, 'gzip' ],
	[ 'an unknown encoding', 415, 12, $good, $token, 'snappy' ],
	[ 'over 16 MiB, once inflated,', 413, 8, $bomb, $token, 'gzip' ])
{
	my ($what, $status, $code, $body, $secret, $encoding) = @$case;

	$answer = post(
		$body,
		token => $secret,
		headers => { $encoding ? ('Content-Encoding' => $encoding) : () });
	like(
		"$answer->{status} " . decode_raw($answer->{content}),
		qr/\A$status 1: $code 2: "[^"]+"\z/,
		"$what gets $status and a Status");
	is( code(
			framed($body, $encoding ? 1 : 0),
			token => $secret,
			headers => { 'grpc-encoding' => $encoding // 'identity' }),
		$code,
		"... or code $code");
}
is(post($good, headers => { 'Content-Type' => 'text/plain' })->{status},
	415, 'another type of content gets 415');
$answer = post('{"resourceSpans": [', %json);
like(
	"$answer->{status} $answer->{json}{message}",
	qr/\A400 the body is refused/,
	'JSON is refused in JSON');

is(code(framed($good), method => '/opentelemetry.proto.collector.logs.v1.LogsService/Export'),
	12, 'logs are UNIMPLEMENTED');
my $stranger = dial()->open_call('wrong', pack 'x N', $MIB);
ok($stranger->await('HEADERS') && $stranger->await('RST_STREAM')->{payload} eq pack('N', 0),
	"a stranger's large message is refused unread, and told to stop");
is(code(pack 'x N', 16 * $MIB + 1), 8, 'a message is too large by its prefix');
is(code(substr framed($good), 0, $_), 3, "a call of $_ bytes is invalid") for 0, 3, 20;
is(code(framed($good) x 2), 3, '... as is one with two messages');
is(call($good, method => '/v1/traces', headers => { 'content-type' => $PROTOBUF })->{status},
	415, 'plain OTLP on the gRPC port is not told 200');
ok(!Crabtel::GrpcConnection->new($node)->put($_)->await('HEADERS'),
	'what is not HTTP/2 is hung up on')
  for "POST /v1/traces HTTP/1.1\r\nHost: a\r\n\r\n", "\x16\x03\x01" x 20;
is(stored(5), 0, 'nothing of all that is stored');

# A busy database, and senders that give up
my $commit = open_transaction($node, 'LOCK crabtel.spans');
my $waiting = Crabtel::HttpConnection->begin(
	$node, 'POST /v1/traces',
	$full,
	"Content-Type: $PROTOBUF",
	'Content-Length: ' . length $good)->put($good);
$answer = call(framed($good));
is($answer->{'grpc-status'}, 14, 'a locked table is UNAVAILABLE');
like(decode_raw(decode_base64($answer->{'grpc-status-details-bin'})),
	$RETRY_INFO, '... with RetryInfo');
like(
	$waiting->status . $waiting->{head},
	qr/\A503.*^Retry-After: 1\r/ms,
	'... or 503 with Retry-After');
like(decode_raw($waiting->{body}), $RETRY_INFO, '... and the same Status');
$commit->();

my @responders = split /\n/,
  $node->query(q{SELECT pid FROM pg_stat_activity WHERE backend_type ~ 'responder'});
kill 'STOP', @responders;
my @leaving = map { dial()->open_call($token, framed(export_request(6, [$_])))->finish } 1, 2;
$_->ping for @leaving;
pop @leaving;
$leaving[0]->cancel->ping;
kill 'CONT', @responders;
ok(wait_until('both spans', sub { stored(6) == 2 }), 'calls outlast a reset and a hang-up');
is($leaving[0]->open_call($token, framed($good))->finish->await('DATA')->{stream},
	3, '... and only the next call is answered');

# Limits
my $eager = dial();
$eager->open_call($token, "\0") for 1 .. 17;
is_deeply(
	$eager->await('RST_STREAM'),
	{ stream => 33, payload => pack 'N', 7 },
	'a 17th call at once is refused');
@leaving = $eager = ();

my $descriptors = descriptor_count($portal);
my @idle = map { dial() } 1 .. 501;
ok($idle[0]->await('GOAWAY'), 'the 501st connection takes the place of the longest idle');
is(code(framed($good)), 0, '... and senders are still served');
@idle = ();

# Each round leaves 16 kB in every state that a call can end in.
sub churn
{
	my ($rounds) = @_;
	my $message = framed('x' x 16_000);

	for (1 .. $rounds)
	{
		my $connection = dial();

		$connection->open_call('wrong', $message)->finish->await('HEADERS');
		$connection->open_call('wrong', $message)->cancel;
		$connection->open_call('wrong', $message)->finish->ping;
		$connection->cancel->open_call('wrong', $message)->ping;
		$connection->open_call('wrong', $message)->finish;
	}
	return;
}
churn(20);
my $memory = private_memory($portal);
churn(200);
cmp_ok(private_memory($portal) - $memory, '<', $MIB, 'memory stays flat over 1,000 calls');
ok(wait_until('closed sockets', sub { descriptor_count($portal) <= $descriptors }),
	'... and so do descriptors');

# Write-only tokens
sub status { my (@request) = @_; return $node->request(@request)->{status}; }

is(status(split(q{ }), token => $token), 403, "a write-only token cannot $_")
  for 'GET /v1/leases', 'GET /portal', 'GET /metrics', 'GET /v1/ingest/audit_log', 'POST /v1/runs';
$answer = $node->request(GET => "/login?token=$token");
is($answer->{status} . ($answer->{headers}{'set-cookie'} // q{}), 403, '... nor log in');
unlike($answer->{content}, qr/$token/, '... and is not shown in the refusal');
is(status(POST => '/v1/ingest/audit_log?workspace=other', token => $token, content => '{}'),
	403, "... nor send to another's workspace");

my $events = '/v1/ingest/cloudevent?token=';
my %event = (
	content => encode_json(
		{
			id => 'e1',
			type => 'dev.mitos.workspace.revision.created',
			data => { workspace => 'w', revision => 'r1' }
		}));
is( status(POST => "$events$token", %event)
	  . $node->query('SELECT revision FROM crabtel.revisions'),
	'200r1',
	"it may be in the URL of Mitos's events");
is(status(POST => "$events$full", %event), 403, 'no other token may');
is(status(POST => "$_?token=$token", %event), 401, "nor does it count in $_")
  for '/v1/ingest/audit_log', '/v1/traces';

$node->query(q{ALTER TABLE crabtel_private.event_ids RENAME TO gone});
is(status(POST => "$events$token", %event), 500, 'an event may meet an error');
is(status(POST => "$events$token", content => '{}'), 200, '... or be rejected');
is(status(POST => "$events$token", content => '{'), 400, '... or be no event at all');
$node->wait_for('SELECT count(*) > 0 FROM crabtel.http_requests WHERE status = 500');
unlike(
	$node->query(
		'TABLE crabtel.http_requests; TABLE crabtel.audit_log; TABLE crabtel.rejects; TABLE crabtel.sources'
	),
	qr/$token|$full/,
	'no table has the tokens');
is(scalar log_lines($node, qr/$token|$full/), 0, '... nor has the log');

is($node->worker_pid('portal') . complaints_but_for_locks($node),
	$portal, 'the portal came through it all');

# Addresses
my $squatter = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Listen => 1)
  or die "could not listen: $!";
my ($old, $port) = ($node->grpc_address, $squatter->sockport);
$node->query(q{ALTER SYSTEM SET crabtel.listen = ''});
change_setting($node, 'crabtel.otlp_grpc_listen', "127.0.0.1:$port");
ok( $node->wait_for(
		qq{SELECT count(*) > 0 FROM crabtel.doctor() AS line WHERE line::text ~ '$port.*in use'}),
	'a port in use shows in doctor()');
ok(!IO::Socket::INET->new($old), '... and the former one is closed');
close $squatter;
$node->wait_for_grpc($port);
is(code(framed($good)), 0, 'gRPC is served once it is free, also without crabtel.listen');

done_testing();
