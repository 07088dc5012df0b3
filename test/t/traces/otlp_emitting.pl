# The portal's own spans reach a collector, and no collector holds up a request.
use strict;
use warnings;

use Crabtel::FakePlatform;
use Crabtel::HttpConnection;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Receiver qw(decode_raw);
use Crabtel::Wait;
use Test::More;

my $collector = Crabtel::FakePlatform->new;
my $node = Crabtel::Receiver->launch('main');
my $token = $node->add_member('ann', 'writer', 'acme');
my $sender = $node->add_write_only_token('ann');

# Ids in letters, which read well once decoded.
my ($TRACE, $PARENT) = map { unpack 'H*' } 'wwwwwwwwwwwwwwww', 'wwwwwwww';
my $CONTINUED = qr/1: "w{16}" 2[: ].*? 4: "w{8}"/;

sub visit
{
	my ($path, $traceparent) = @_;

	return $node->request(
		GET => $path,
		token => $token,
		headers => { defined $traceparent ? (traceparent => $traceparent) : () });
}

# The portal reads its settings between two requests.
sub export_to
{
	my ($endpoint) = @_;

	change_setting($node, 'crabtel.otlp_endpoint', $endpoint);
	$node->request(GET => '/healthz') for 1, 2;
	return;
}

sub exports
{
	my ($path, $count) = @_;

	wait_until("$count exports", sub { $collector->requests($path) >= $count });
	return $collector->requests($path);
}

sub complaint
{
	my ($pattern) = @_;

	return $node->wait_for(
		q{SELECT count(*) > 0 FROM crabtel.doctor() AS line WHERE line::text ~ :'pattern'},
		pattern => "could not export spans.*$pattern");
}

visit('/v1/runs');
$collector->answer('/v1/traces', q{});
$node->query(q{ALTER SYSTEM SET crabtel.otlp_token_path = :'path'},
	path => secret_file('collector', $sender));
export_to($collector->url('/'));

my $id = visit('/v1/leases/blue-crab', "00-$TRACE-$PARENT-01")->{headers}{'x-request-id'};
visit('/v1/runs', "00-$TRACE-$PARENT-00");
visit('/v1/alerts', "cc-$TRACE-$PARENT-03-more");
my @invalid = (
	'00', "ff-$TRACE-$PARENT-01",
	"00-$TRACE-$PARENT-01-more", "00-$TRACE-0000000000000000-01",
	"00-${TRACE}7-$PARENT-01", "00-$TRACE-$PARENT-0X");
visit('/v1/leases', $_) for @invalid;
$node->request(POST => "/v1/ingest/cloudevent?token=$sender", content => '{}');
Crabtel::HttpConnection->begin($node, 'POST /v1/runs', $token, 'Content-Length: 99999999')->status;

my @batches;
my $spans = wait_until(
	'the last span',
	sub {
		@batches = $collector->requests;
		my $text = join q{ }, map { decode_raw($_->{body}) } @batches;
		return $text =~ /3: 413/ && $text;
	});

# A span ends with its status, which is empty.
my @spans = $spans =~ /(.*?) 15: ""/g;
is( join(q{ }, $batches[0]{target}, @{ $batches[0]{headers} }{qw(content-type authorization)}),
	"/v1/traces application/x-protobuf Bearer $sender",
	'spans are posted as OTLP, with the token');
is(scalar @spans,
	10, 'each request makes one, unless it is unsampled, /healthz, or came while this was off');
cmp_ok(scalar @batches, '<', scalar @spans, '... and they go in batches');
like(
	$spans[0],
	qr{$CONTINUED 5: "GET /v1/leases/\{\w+\}".*3: 404 .*"$id"},
	'a span continues traceparent');
like($spans[1], $CONTINUED, '... also one of a later version');
unlike("@spans[2 .. 7]", qr/w{8}/, '... but no invalid one');
unlike($spans, qr/blue-crab|crb_/, 'neither a path nor a token is exported');

# Collectors in trouble
$collector->script(
	'/busy/v1/traces',
	[ q{}, status => 429, headers => { 'Retry-After' => 1 } ],
	[ q{}, status => 400 ]);
export_to($collector->url('/busy'));
visit('/v1/leases');
my @tries = exports('/busy/v1/traces', 2);
is($tries[1]{body}, $tries[0]{body}, 'a batch is sent again after 429');
cmp_ok($tries[1]{time} - $tries[0]{time}, '>', 0.99, '... not before Retry-After');

$collector->answer('/busy/v1/traces', q{}, hang => 1);
visit('/v1/runs');
isnt((exports('/busy/v1/traces', 3))[2]{body}, $tries[0]{body}, '... and not after 400');
is(visit('/v1/alerts')->{status}, 200, 'requests are served while a collector hangs');

$collector->answer('/away/v1/traces', q{}, status => 503, headers => { 'Retry-After' => 3600 });
export_to($collector->url('/away'));
exports('/away/v1/traces', 1);
export_to('http://127.0.0.1:' . PostgreSQL::Test::Cluster::get_free_port());
ok(complaint('refused'),
	"a dead collector shows in doctor(), whatever pause the one before asked for");

# To itself
my $names =
  q{SELECT string_agg(name, ', ' ORDER BY ts) FROM crabtel.spans WHERE service = 'crabtel'};
export_to($node->url('/wrong'));
ok(complaint('403'), 'a refusal shows too');
export_to($node->url('/v1/traces'));
visit('/v1/metering');
$node->wait_for("SELECT ($names) ~ 'metering'");
visit('/v1/leases');
$node->wait_for("SELECT ($names) ~ 'leases'");
unlike($node->query($names),
	qr/POST/, 'exporting to itself makes no spans, even under a wrong path');

is(complaints($node), q{}, 'the server has no complaint');

done_testing();
