# The limits of HTTP, gRPC and the span exporter, each at its edge and past it.
use strict;
use warnings;

use Crabtel::FakePlatform;
use Crabtel::GrpcConnection;
use Crabtel::HttpConnection;
use Crabtel::Keys;
use Crabtel::Limits;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Receiver qw(export_request framed);
use Crabtel::Wait;
use IO::Compress::Gzip      qw(gzip);
use List::Util              qw(uniq);
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;
use Time::HiRes qw(sleep time);

my $node = Crabtel::Receiver->launch('main', 'crabtel.portal_timeout' => '10min');
my $token = $node->add_member('ann', 'writer', 'acme');
my $portal = $node->worker_pid('portal');
cap_memory($node, 1024 * $MIB);

my $INGEST = '/v1/ingest/audit_log';
my $RECORD = qq({"ts": $^T, "action": "sent"}\n);

$node->query(<<~'SQL');
	INSERT INTO crabtel.leases (id, workspace_id) SELECT 'box-' || n, 'acme' FROM generate_series(1, 501) AS n;
	INSERT INTO crabtel.runs (id, workspace_id) SELECT 'run-' || n, 'acme' FROM generate_series(1, 501) AS n;
	INSERT INTO crabtel.audit_log (workspace_id, action) SELECT 'acme', 'old' FROM generate_series(1, 1001);
	INSERT INTO crabtel.sandbox_events (workspace_id, sandbox_id, type)
	SELECT 'acme', 'sb', 'tick' FROM generate_series(1, 10001);
	SQL

sub begin   { my (@head) = @_; return Crabtel::HttpConnection->begin($node, @head); }
sub get     { my ($path) = @_; return $node->request(GET => $path, token => $token); }
sub gzipped { my ($text) = @_; gzip(\$text, \my $packed); return $packed; }

# The status, and what is said of an error.
sub verdict
{
	my ($answer) = @_;

	return $answer->{status} . ($answer->{success} ? q{} : " $answer->{content}");
}

sub post
{
	my ($path, $content, %headers) = @_;

	return verdict(
		$node->request(POST => $path, token => $token, content => $content, headers => \%headers));
}

# One span, in a request of just so many bytes.
sub spans_of_size
{
	my ($trace, $size) = @_;
	my $padding = $size - 100;

	return export_request($trace, [1],
		$padding + $size - length export_request($trace, [1], $padding));
}

sub grpc_status
{
	my ($message) = @_;
	my $answer = $node->call(framed($message), token => $token);

	return join q{ }, grep { defined } @{$answer}{qw(grpc-status grpc-message)};
}

sub make_answer
{
	my ($size) = @_;
	my $label = q{UPDATE crabtel.runs SET label = repeat('x', :length) WHERE id = 'run-1'};

	$node->query($label, length => 1);
	$node->query($label, length => $size + 1 - length get('/v1/runs/run-1')->{content});
	return;
}

# Bytes on loopback wake it before the write returns.
sub wait_until_portal_rests
{
	return wait_until('the portal to rest', sub { process_state($portal) eq 'S' });
}

subtest 'sizes' => sub {
	has_edge(
		'bytes of a body',
		32 * $MIB, sub { post($INGEST, padded($RECORD, @_)) },
		200, qr/^413 .*32 MiB/);
	has_edge(
		'bytes to ingest, inflated',
		128 * $MIB, sub { post($INGEST, gzipped(padded($RECORD, @_))) },
		200, qr/^413 .*128 MiB/);
	is($node->query(q{SELECT count(*) FROM crabtel.audit_log WHERE action = 'sent'}),
		2, 'only what was accepted is stored');
	has_edge(
		'bytes of a listing, inflated',
		128 * $MIB,
		sub { post('/v1/ingest/pandastack', gzipped(padded('[{"id": "listed"}]', @_))) },
		200, qr/^413 .*128 MiB/);
	has_edge(
		'bytes of JSON',
		8 * $MIB, sub { post('/v1/runs', padded('{}', @_)) },
		201, qr/^413 .*8 MiB/);
	like(
		post('/v1/runs', '{"more": [' . '0,' x (4 * $MIB - 10) . '0]}'),
		qr/^400 .*256 MiB/,
		'... which must not be all tiny values');
	has_edge(
		'bytes of traces',
		16 * $MIB,
		sub { post('/v1/traces', spans_of_size(1, @_), 'Content-Type' => 'application/x-protobuf') }
		,
		200,
		qr/^413 .*16 MiB/s);
	is(grpc_status(spans_of_size(2, 16 * $MIB)), 0, 'a gRPC message may have 16 MiB');

	# curl does not show an answer that comes while it is sending, so this is only the prefix.
	is($node->call(pack('x N', 16 * $MIB + 1), token => $token)->{'grpc-status'},
		8, '... and no more');
	has_edge(
		'bytes of an answer',
		64 * $MIB,
		sub {
			make_answer(@_);
			my $answer = begin('GET /v1/runs/run-1', $token);
			return $answer->status . q{ }
			  . ($answer->{body} =~ /"error"/ ? $answer->{body} : length $answer->{body});
		},
		'200 ' . 64 * $MIB,
		qr/^400 .*64 MiB/);
	make_answer($KIB);
};

subtest 'counts' => sub {
	has_edge(
		'steps of a range',
		200_000,
		sub {
			my $answer = begin("GET /v1/metrics/overview?step=1m&range=$_[0]m", $token);
			return $answer->status . q{ } . substr $answer->{body}, 0, 200;
		},
		qr/^200 /,
		qr/^400 .*200,000 steps/);
	for my $listing (
		[ leases => '/v1/leases?limit', 500 ],
		[ runs => '/v1/runs?limit', 500 ],
		[ entries => '/v1/audit?limit', 1000 ],
		[ events => '/v1/sandboxes/sb/events?tail', 10_000 ])
	{
		my ($key, $path, $most) = @$listing;

		has_edge($path, $most, sub { scalar @{ get("$path=$_[0]")->{json}{$key} } }, $most, $most);
	}
};

my $other = $node->add_token('ann');

subtest '128 MiB of a token in transit over HTTP' => sub {
	my $body = padded(qq({"ts": $^T, "action": "held"}\n), 32 * $MIB - 1);
	my @uploads =
	  map { begin("POST $INGEST", $token, 'Content-Length: ' . 32 * $MIB)->put($body) } 1 .. 4;

	like(
		wait_until(
			'a refusal', sub { post($INGEST, padded($RECORD, 16 * $KIB + 1)) =~ s/\A200\z//r }),
		qr/^503 .*too much in transit/,
		'a further body is refused');
	is(post($INGEST, padded($RECORD, 16 * $KIB)), 200, '... unless it is small');
	is($node->call(framed(spans_of_size(3, $MIB)), token => $other)->{'grpc-status'},
		0, 'another token has room');
	is_deeply([ uniq map { $_->put("\n")->status } @uploads ], [200], 'those under way are taken');
	is(post($INGEST, padded($RECORD, $MIB)), 200, '... and make room');
};

subtest '128 MiB of a token in transit over gRPC' => sub {
	my @calls;

	# A slow machine takes longer over all this than a connection may idle.
	my $small = framed(export_request(4, [1]));
	my $keep_alive = sub { $_->open_call($token, $small)->finish->await('DATA') for @calls };

	for my $trace (101 .. 108)
	{
		my $message = framed(spans_of_size($trace, 16 * $MIB - 5));
		my $call =
		  Crabtel::GrpcConnection->begin($node)->open_call($token, substr $message, 0, 5, q{});

		$call->await('WINDOW_UPDATE');
		$call->continue_call($message)->ping;
		push @calls, $call;
		$keep_alive->();
	}
	is(grpc_status(spans_of_size(4, 16 * $KIB - 5)), 0, 'a further call may have 16 kB');

	# curl does not show an answer that comes while it is sending.
	ok( Crabtel::GrpcConnection->begin($node)->open_call($token, pack 'x N', 16 * $KIB - 4)
		  ->await('HEADERS'),
		'a larger one is refused unread');
	ok( $node->request(POST => $INGEST, token => $other, content => padded($RECORD, $MIB))
		  ->{success},
		'another token has room');

	my $taken = 0;
	while (my $call = shift @calls)
	{
		$taken++ if $call->finish(1)->await('DATA');
		$keep_alive->();
	}
	is($taken, 8, 'those under way are taken');
	is($node->query(q{SELECT count(*) FROM crabtel.spans WHERE trace_id > lpad('64', 32, '0')}),
		8, '... and stored');
	is(grpc_status(spans_of_size(5, $MIB)), 0, '... and make room');
};

subtest 'clients that take their time' => sub {
	make_answer(32 * $MIB);
	my $began = time;
	my %clients = (
		head => Crabtel::HttpConnection->new($node)->put('GET /'),
		body => begin("POST $INGEST", $token, 'Content-Length: 9999'),
		answer => begin('GET /v1/runs/run-1', $token));
	my ($busy, $idle, $stranger) = map { Crabtel::GrpcConnection->begin($node) } 1 .. 3;
	my $message = framed(export_request(6, [1]));
	my %is_open = (
		head => sub { !$clients{head}->put('x')->has_input },
		body => sub { !$clients{body}->put("\n")->has_input },
		idle => sub { $idle->ping },
		stranger => sub { $stranger->open_call('wrong', $message)->finish->await('HEADERS') });
	my %lasted;

	wait_until(
		'all to be closed',
		sub {
			$lasted{$_} = time - $began
			  for grep { !$lasted{$_} && !$is_open{$_}->() } keys %is_open;
			$busy->open_call($token, $message)->finish->await('DATA');
			sleep 0.5;
			return keys %lasted == keys %is_open;
		});

	# Only a lower bound on time is safe to test.
	cmp_ok($lasted{head}, '>', 29.9, 'a head that trickles is cut off, after 30 s');
	cmp_ok($lasted{body}, '>', 59.9, 'a body after 60 s');
	cmp_ok($lasted{idle}, '>', 59.9, 'a gRPC connection without calls too');
	cmp_ok($lasted{stranger}, '>', 59.9, '... and one without good calls');
	ok($busy->ping, '... but not an older one that has them');

	# The kernel's state 01 is ESTABLISHED.
	my $ends = sprintf ':%04X \w+:%04X 01', $node->http_port, $clients{answer}{socket}->sockport;
	wait_until('the answer to be given up', sub { slurp_file('/proc/net/tcp') !~ $ends });
	$clients{answer}->status;
	cmp_ok(length $clients{answer}{body}, '<', 32 * $MIB, 'an answer that is not read is cut off');
	make_answer($KIB);
};

# Each role is served until it is refused.
sub take_all_streams
{
	my (@tokens) = @_;
	my (@streams, @shares);

	for my $own (@tokens)
	{
		push @shares, 0;
		while ((my $stream = begin('GET /v1/sandboxes/sb/events?follow=1&tail=0', $own))->status ==
			200)
		{
			push @streams, $stream;
			$shares[-1]++;
		}
	}
	return (\@streams, "@shares");
}

subtest 'streams and busy connections' => sub {
	my ($streams, $shares) =
	  take_all_streams(map { $node->add_member("reader$_", 'reader', 'acme') } 1 .. 11);
	is( $shares,
		'500 250 125 63 31 16 8 4 2 1 0',
		'each role takes half of what is left of 1,000 streams');

	# A request waits only 3 s for a responder, so on a slow machine this may take several tries.
	my $commit = open_transaction($node, 'LOCK crabtel.leases');
	my @waiting;
	my $refusal = wait_until(
		'2,000 busy connections',
		sub {
			@waiting = ();
			wait_until_portal_rests();
			@waiting = map { Crabtel::HttpConnection->new($node) } 1 .. 999;
			$_->put_head('GET /v1/leases', $token) for @waiting;
			wait_until_portal_rests();
			push @waiting, begin('GET /v1/leases', $token);
			wait_until_portal_rests();

			my $further = begin('GET /v1/leases', $token);
			my $answer = $further->status . q{ } . ($further->{body} // q{});
			$_->status and $_->{socket}->close for @waiting;
			return $answer =~ /connections/ && $answer;
		});
	like($refusal, qr/^503 .*too many connections/, 'the 2,001st busy connection is refused');
	unlike($waiting[-1]{body}, qr/connections/, '... and not the 2,000th');
	$commit->();

	$node->query(
		q{INSERT INTO crabtel.sandbox_events (workspace_id, sandbox_id, type) VALUES ('acme', 'sb', 'tick')}
	);
	is(scalar(grep { @{ $_->event_ids(1) } } @$streams), 1000, 'all streams go on');
	is(verdict(get('/v1/leases')), 200, 'and so do requests');
};

subtest 'a full queue of spans to export' => sub {
	my $collector = Crabtel::FakePlatform->new;
	my $visitor = Crabtel::HttpConnection->new($node);
	my $exported =
	  q{SELECT name, count(*) FROM crabtel.spans WHERE service = 'crabtel' GROUP BY 1 ORDER BY 1};

	$collector->answer('/v1/traces', q{}, status => 503, headers => { 'Retry-After' => 3600 });
	$node->query(q{ALTER SYSTEM SET crabtel.otlp_token_path = :'path'},
		path => secret_file('own', $token));
	change_setting($node, 'crabtel.otlp_endpoint', $collector->url);
	begin('GET /healthz')->status for 1, 2;
	get('/v1/alerts');
	wait_until('the first batch', sub { scalar $collector->requests });

	my @statuses = map { $visitor->put_head("GET $_", $token)->status } ('/v1/metering') x 4096,
	  '/v1/audit';
	is_deeply([ uniq @statuses ], [200], 'requests are served all the same');
	ok($node->wait_for(q{SELECT true FROM crabtel.doctor() WHERE detail ~ 'export spans.*503'}),
		'doctor() says why');

	change_setting($node, 'crabtel.otlp_endpoint', $node->url);
	$node->wait_for(q{SELECT count(*) > 4096 FROM crabtel.spans WHERE service = 'crabtel'});
	get('/v1/leases');
	$node->wait_for(q{SELECT true FROM crabtel.spans WHERE name = 'GET /v1/leases'});
	is( $node->query($exported),
		"GET /v1/alerts|1\nGET /v1/leases|1\nGET /v1/metering|4096",
		'the batch and 4,096 spans have waited, and the next was dropped');
};

subtest 'too little memory' => sub {
	cap_memory($node, 200 * $MIB);
	like(post($INGEST, gzipped(padded($RECORD, 128 * $MIB))), qr/^503 /, 'a request fails');
	is(post($INGEST, $RECORD), 200, 'and the next is served');
};

is($node->worker_pid('portal'), $portal, 'the portal came through it all');
has_survived($node);

done_testing();
