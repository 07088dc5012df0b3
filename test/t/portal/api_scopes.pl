# A token can do what both its role and its scopes allow, on every route.
use strict;
use warnings;

use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Receiver qw(export_request framed);
use Crabtel::Routes;
use Test::More;

my $node = Crabtel::Receiver->launch('main');
my $unscoped = $node->add_member('ann', 'writer', 'acme');
$node->add_member('rob', 'reader', 'acme');
$node->wait_for_grpc;

sub error_of { my ($sql) = @_; return ($node->psql('postgres', $sql))[2]; }

sub token_with
{
	my ($role, @scopes) = @_;

	return $node->query(
		q{SELECT crabtel.create_token(:'role', scopes => :'scopes')},
		role => $role,
		scopes => '{' . join(q{,}, @scopes) . '}');
}

my @kinds = map { split /, / } error_of(q{SELECT crabtel.ingest('?', '')}) =~ /kinds are: (.*)\./;
my @scopes = (qw(read runs leases traces metrics), map { "ingest:$_" } @kinds);
my %tokens = map { $_ => token_with('ann', $_) } @scopes;
my $write_only = $node->add_write_only_token('ann');

# Every request that there is, and the scope that the manual gives it.
my %scope_of;
for my $route (all_routes())
{
	my $request = "$route->{method} $route->{pattern}?$route->{query}" =~ s/\{id\}/none/r;

	if ($request =~ /\{kind\}/)
	{
		$scope_of{ $request =~ s/\{kind\}/$_/r } = "ingest:$_" for @kinds;
		next;
	}
	($scope_of{$request}) = $request =~ /^GET/ ? 'read' : $request =~ m{/v1/(runs|leases|traces)\b}
	  or die "which scope has $request?";
}

# Those that get past the check of their token.  What they name need not exist.
sub open_to
{
	my ($token) = @_;
	my $client = Crabtel::HttpConnection->new($node);

	return [
		grep {
			$client->put_head($_, $token, 'Content-Type: application/json')->status !~
			  /40[13]|^5|^0/
		  }
		  sort keys %scope_of
	];
}

sub needing
{
	my ($scope) = @_;

	return [ grep { $scope_of{$_} =~ /\A(?:$scope)\z/ } sort keys %scope_of ];
}

is_deeply(open_to($tokens{$_}), needing($_), "$_ opens its own routes and no other") for @scopes;
is_deeply(open_to(token_with('ann', qw(runs traces))), needing('runs|traces'), 'scopes add up');
is_deeply(open_to(token_with('rob', @scopes)), needing('read'), '... but to no more than the role');
is_deeply(open_to($unscoped), needing('.*'), 'without scopes a token has all of its role');
is_deeply(open_to($write_only), needing('traces|ingest:.*'), '... or, if write-only, only sends');
is_deeply(
	$node->request(
		POST => '/v1/ingest/crabbox?source=x',
		token => $tokens{traces},
		content => '[]')->{json},
	{ error => 'forbidden', message => 'this token lacks the scope ingest:crabbox' },
	'a refusal names the scope');
is( Crabtel::HttpConnection->begin($node, 'POST /v1/ingest/crabbox',
		$tokens{traces}, 'Content-Length: 1000000')->status,
	403,
	'... before a large body is read');

# The other ways in
sub scopes_where
{
	my ($succeeds) = @_;

	return join q{ }, grep { $succeeds->($tokens{$_}) } @scopes;
}

sub sends_event
{
	my ($token) = @_;

	return $node->request(POST => "/v1/ingest/cloudevent?token=$token")->{success};
}

is( scopes_where(
		sub { $node->call(framed(export_request(1, [1])), token => @_)->{'grpc-status'} != 7 }),
	'traces',
	'gRPC needs traces');
is(scopes_where(sub { $node->request(GET => "/login?token=@_")->{headers}{'set-cookie'} }),
	'read', 'a session needs read');
is(scopes_where(\&sends_event), 'ingest:cloudevent', 'a token in a URL needs its kind');
ok(!sends_event(token_with('ann', 'ingest:cloudevent', $_)), "... and may not also have $_")
  for qw(read runs leases);

# What a write's answer shows
$node->add_lease('box', undef, workspace_id => 'acme', provider => 'private');

sub post
{
	my ($token, $path, %json) = @_;

	return $node->request(POST => $path, token => $token, json => \%json);
}

my %sample = (telemetry => { load1 => 1 });
my @answers = post($tokens{runs}, '/v1/runs', leaseID => 'box', command => ['private']);
my $run = "/v1/runs/$answers[0]{json}{run}{id}";
push @answers, post($tokens{runs}, "$run/telemetry", %sample),
  post($tokens{runs}, "$run/finish", exitCode => 0),
  post($tokens{leases}, '/v1/leases/box/heartbeat', %sample);
is( join(q{ }, map { ($_->{json}{run} // $_->{json}{lease})->{state} } @answers),
	'running running succeeded active',
	'a job starts, feeds and finishes its run');
unlike(join(q{}, map { $_->{content} } @answers), qr/private|load1/, '... and reads nothing back');
like(post(token_with('ann', qw(runs read)), "$run/finish")->{content},
	qr/private/, '... unless it may read');

# Making and listing
like(error_of("SELECT crabtel.create_token('ann', $_->[0])"), $_->[1], "$_->[0] is refused")
  for [ q{scopes => '{Read}'}, qr/unknown scope.*HINT:.*read, runs, leases, traces, metrics/s ],
  [ q{scopes => '{ingest}'}, qr/HINT:.*ingest:KIND/ ],
  [ q{scopes => '{ingest:nothing}'}, qr/unknown kind.*HINT:.*audit_log/s ],
  [ q{scopes => '{read,NULL}'}, qr/HINT:.*read, runs/ ],
  [ q{scopes => '{}'}, qr/could do nothing/ ],
  [ q{write_only => true, scopes => '{read}'}, qr/write-only/ ];

$node->query(
	q{SELECT crabtel.create_token('crabtel_admin', label => 'broad'),
		crabtel.create_token('crabtel_admin', label => 'narrow', scopes => '{runs,read,runs}')});
is($node->query(q{SELECT scopes FROM crabtel.tokens WHERE label = 'narrow'}),
	'{read,runs}', 'scopes are listed');
is( $node->query(
		q{SELECT item FROM crabtel.doctor() WHERE item LIKE 'token %' AND NOT ok ORDER BY 1}),
	$node->query(
		q{SELECT 'token ' || id FROM crabtel.tokens WHERE write_only OR label = 'broad' ORDER BY 1}
	),
	'doctor() names write-only and admin tokens without scopes');
is(complaints($node) =~ s/.*ERROR:.*(?:scope|kind).*\n?//gr, q{}, 'nothing else went wrong');

done_testing();
