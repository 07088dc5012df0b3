# No parameter and no encoding is silently ignored.
use strict;
use warnings;

use Compress::Zlib qw(compress);
use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Routes;
use IO::Compress::Gzip qw(gzip);
use Test::More;

my $MIB = 1024 * 1024;

my $node = Crabtel::Portal->launch('main');
my $token = $node->add_member('ann', 'writer', 'acme', 'other');
$node->add_lease($_->[0], undef, workspace_id => $_->[1]) for [qw(one acme)], [qw(two other)];
$node->query(q{INSERT INTO crabtel.runs (id, lease_id) VALUES ('one', 'one')});

sub get { my ($path) = @_; return $node->request(GET => $path, token => $token); }
sub gzipped { my ($text) = @_; gzip(\$text, \my $packed); return $packed; }

# The head and the body of the answer.
sub answer_to
{
	my ($route, $query) = @_;
	my $path = $route->{pattern} =~ s/\{id\}/one/r =~ s/\{kind\}/audit_log/r;
	my $client = Crabtel::HttpConnection->begin(
		$node, "$route->{method} $path?$route->{query}&$query",
		$token, 'Content-Type: application/json');

	$client->status;
	return $client->{head} . $client->{body};
}

# Jobs and traces are not found here, and their pages are made as all others.
for my $route (grep { $_->{pattern} !~ m{(?:jobs|traces)/\{id\}} } all_routes())
{
	my $name = "$route->{method} $route->{pattern}";
	my $how =
		$route->{format} eq 'HTML'                              ? qr/\A\S+ 200 .*<main>/s
	  : $route->{method} eq 'POST' || $route->{format} eq 'CSV' ? qr/\A\S+ 400 /
	  :   qr/\A\S+ (?:400 |200 .*^Warning: 299 )/ms;

	like(
		answer_to($route, 'label=x'),
		qr/$how.*label is not a parameter.*workspace/s,
		"$name says what it takes");
	unlike(
		answer_to($route, '_=1&t=2&nocache=3&utm_source=chat&1766000000&workspace=acme'),
		qr/is not a parameter|\A\S+ 5/,
		'... and overlooks cache busters');
}

is(get($_)->{status} . (get($_)->{headers}{warning} // q{}), 200, "$_ is answered")
  for '/v1/leases?limit=500&state=active', '/v1/leases?view=current&provider=aws',
  '/v1/runs?owner=ann&org=acme', '/v1/leases/one?providerMetadata=authoritative',
  '/v1/runs?leaseID=one&limit=50&state=failed', '/v1/runs?state=&limit=5&limit=5',
  '/v1/metrics/overview?from=2026-01-01T00%3A00%3A00.000Z&to=2026-01-02T00%3A00%3A00.000Z&step=1h',
  '/v1/sandboxes/one/events?tail=5&follow=0', '/v1/audit?since=24h&limit=200', '/stats?scope=node';

like(get($_->[0])->{json}{message} // 'none', $_->[1], "$_->[0] is refused")
  for [ '/v1/leases?state=Active', qr/provisioning, active, released/ ],
  [ '/v1/runs?state=active', qr/running, succeeded, failed/ ],
  [ '/v1/runs?label=', qr/leaseID/ ],
  [ '/v1/runs?state=running&state=failed', qr/state is given twice/ ],
  [ '/v1/runs?workspace=acme&workspace_id=other', qr/workspace is given twice/ ],
  [ '/v1/alerts?state=fired', qr/pending, firing, resolved/ ],
  [ '/v1/audit?scope=fleet', qr/scope must be one of: node/ ],
  [ '/v1/sandboxes/one/events?follow=yes', qr/true, false/ ],
  [ '/v1/sandboxes/one/events?after=5', qr/after is not a parameter/ ];
is(Crabtel::HttpConnection->begin($node, "GET $_", $token)->status, 400, "so is $_")
  for '/portal?show=all', '/v1/sandboxes/one/events?follow=1&after=last';
like(
	($node->psql('postgres', q{SELECT crabtel.portal('/v1/runs?label=x')}))[2],
	qr/ERROR: +label is not/,
	'portal() checks alike');

is(get('/v1/metrics/overview?from=2026-01-01&range=2d')->{json}{to},
	'2026-01-03T00:00:00Z', 'a range counts from "from"');
is_deeply([ get('/metrics?workspace=other')->{content} =~ /^crabtel_leases\{workspace="(\w+)"/mg ],
	['other'], 'a workspace narrows the metrics');

# Content-Encoding
my $record = qq({"ts": $^T, "action": "sent"}\n);

sub post
{
	my ($encoding, $content, $kind) = @_;

	return $node->request(
		POST => '/v1/ingest/' . ($kind // 'audit_log'),
		token => $token,
		content => $content,
		headers => { 'Content-Encoding' => $encoding });
}

is(post($_, gzipped($record))->{json}{accepted}, 1, "'$_' is gzip")
  for 'GZip', 'x-gzip', 'identity, gzip', ', gzip ,';
is(post('deflate, gzip', gzipped(compress($record)))->{json}{accepted}, 1, 'deflate is zlib');

# A frame of one raw block: see RFC 8878, 3.1.1.
my $frame = pack 'V C C v x a*', 0xFD2FB528, 0x20, length $record, 8 * length($record) + 1, $record;
is(post(zstd => $frame)->{json}{accepted}, 1, 'zstd is read');
is(post($_, gzipped(gzipped($record)))->{json}{accepted}, 1, 'encodings may be stacked')
  for 'gzip, gzip', [qw(gzip gzip)], 'gzip';
is( $node->request(POST => '/v1/runs', token => $token, content => gzipped(gzipped('{}')))
	  ->{status},
	201,
	'... on any route');
is(post(@$_)->{status}, 400, 'a body must be as it is said to be')
  for [ 'gzip, gzip', gzipped($record) ], [ deflate => $record ], [ zstd => $record ];
is(post('gzip', gzipped(gzipped(gzipped(gzipped($record)))))->{status},
	400, '... and have three layers at most');
for my $encoding ('br', 'gzip, compress', [qw(gzip br)])
{
	my $refusal = post($encoding, gzipped($record));

	is( "$refusal->{status} " . ($refusal->{headers}{'accept-encoding'} // q{}),
		'415 gzip, deflate, zstd',
		'an unknown encoding is told the known ones');
}
is(post('gzip', gzipped(gzipped(q{ } x $MIB) x 33), 'otlp')->{status},
	413, "a kind's own limit is 413 too, and holds for each layer");
is( Crabtel::HttpConnection->begin($node, "POST $_->[0]", $token, "Content-Length: $MIB", $_->[1])
	  ->status,
	$_->[2],
	"$_->[0] with $_->[1] is refused unread")
  for [ '/v1/ingest/audit_log', 'Content-Encoding: br', 415 ],
  [ '/v1/ingest/nothing', 'Content-Encoding: gzip', 400 ];

$node->query(
	q{INSERT INTO crabtel.boot_events (workspace_id, sandbox_id, boot_ms) VALUES ('acme', 's', 1)});
is(get('/usage.csv?workspace=acme&group_by=tema')->{status},
	400, 'an unknown label is refused, since no warning could be seen');

is( get('/usage.csv?workspace=acme&from=2026-05-01T00:00:00Z&to=2026-06-01T00:00:00Z')
	  ->{headers}{'content-disposition'},
	'attachment; filename="usage-acme-by-template-2026-05-01-to-2026-05-31.csv"',
	'a download is named for what was asked');

is(join("\n", log_lines($node, qr/could not (?:answer|log)/)), q{}, 'no request failed');

done_testing();
