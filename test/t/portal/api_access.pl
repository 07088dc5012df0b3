# Tokens, and the sessions that browsers get for them.
use strict;
use warnings;

use Crabtel::Operator;
use Crabtel::Portal;
use PostgreSQL::Test::Utils qw(run_command slurp_file);
use Test::More;

my $node = Crabtel::Portal->launch('main');
my $token = $node->add_member('ann', 'writer', 'acme');

sub status_with
{
	my (@options) = @_;
	return $node->request(GET => '/v1/leases', @options)->{status};
}
sub error_of { my ($sql) = @_; return ($node->psql('postgres', $sql))[2]; }

sub session_of
{
	my ($response) = @_;

	return (headers => { Cookie => $response->{headers}{'set-cookie'} =~ s/;.*//r });
}

# Tokens
is(status_with(token => $token), 200, 'a token is let in');
is(status_with(token => $_), 401, 'what is not quite one is not')
  for "${token}0", substr($token, 0, -1),
  $node->query('SELECT hash FROM crabtel_private.tokens');
like(
	error_of('SELECT crabtel.create_token(current_user::text::regrole)'),
	qr/is a superuser/,
	'a superuser gets none');
like(
	error_of(q{SET ROLE ann; SELECT crabtel.create_token('ann')}),
	qr/permission denied/,
	'only an admin makes one');

my %endings = (
	revoked =>
	  q{SELECT crabtel.revoke_token(id) FROM crabtel.tokens WHERE member = 'revoked'::regrole},
	promoted => 'ALTER ROLE promoted SUPERUSER',
	demoted => 'REVOKE crabtel_reader FROM demoted',
	dropped => 'DROP ROLE dropped');
for my $role (sort keys %endings)
{
	my $own = $node->add_member($role, 'reader');
	my %session = session_of($node->request(GET => "/login?token=$own"));

	is(status_with(token => $own) . status_with(%session), '200200',
		'a token and its session work');
	$node->query($endings{$role});
	is(status_with(token => $own) . status_with(%session), '401401', "... until $role");
}

my $brief = $node->query(q{SELECT crabtel.create_token('ann', '1 ms', 'brief')});
$node->wait_for(q{SELECT expired FROM crabtel.tokens WHERE label = 'brief'});
is(status_with(token => $brief), 401, 'a token expires');
$node->add_member('rob', 'reader');
is($node->query('SET ROLE rob; SELECT member FROM crabtel.tokens'),
	'rob', 'a role lists only its own tokens');

# Sessions
my $gate = $node->request(GET => '/portal');
is($gate->{status}, 401, 'a page needs a login');
like($gate->{content}, qr/<form/, '... and offers it');
like(
	$gate->{headers}{'content-security-policy'},
	qr/default-src 'none'/,
	'a page may load nothing by default');
unlike($gate->{headers}{'content-security-policy'},
	qr/unsafe|\*/, '... and no exception is a wide one');

my $login = $node->request(POST => '/login', content => "token=+$token%0A&next=%2Faudit%3Fa%3D1");
my %session = session_of($login);
is( "$login->{status} $login->{headers}{location}",
	'303 /audit?a=1',
	'the form logs in, and leads on');
like(
	$login->{headers}{'set-cookie'},
	qr/; HttpOnly; SameSite=Lax\z/,
	'the cookie is kept from scripts and other sites');
is($node->request(GET => '/portal', %session)->{status}, 200, 'it opens pages');
is($node->request(POST => '/v1/runs', %session)->{status}, 403, '... and never writes');
is(status_with(token => $session{headers}{Cookie} =~ s/.*=//r), 401, '... nor passes for a token');

is($node->request(GET => "/login?token=$token&next=$_")->{headers}{location},
	'/portal', "$_ is not led to")
  for qw(//a.invalid /%5Ca.invalid /%09/a.invalid https://a.invalid /%0D%0AX:1);
for my $foreign (
	{ Origin => 'http://a.invalid' },
	{ Origin => 'null' },
	{ 'Sec-Fetch-Site' => 'same-site' })
{
	is($node->request(POST => $_, content => "token=$token", headers => $foreign)->{status},
		403, "$_ refuses a form with @{[ %$foreign ]}")
	  for qw(/login /logout);
}
is( $node->request(
		POST => '/login',
		content => "token=$token",
		headers => { Origin => $node->url })->{status},
	303,
	'our own form is taken');
unlike($node->request(GET => $_)->{content}, qr/$brief/, 'a refused token does not come back')
  for "/login?token=$brief", "/portal?token=$brief";

$node->request(GET => '/logout', %session);
is(status_with(%session), 200, 'a link does not log out');
like(
	$node->request(POST => '/logout', %session)->{headers}{'set-cookie'},
	qr/=; .*Max-Age=0/,
	'the form does');
is(status_with(%session), 401, '... also for a copy of the cookie');

# Where a token must not turn up
my $careless = $node->request(
	POST => "/v1/runs?token=$token",
	token => $token,
	headers => { 'User-Agent' => $token });
$node->wait_for(q{SELECT 1 FROM crabtel.http_requests WHERE request_id = :'id'},
	id => $careless->{headers}{'x-request-id'});
my %places = (
	'the dump' => (run_command([ 'pg_dump', $node->connstr('postgres') ]))[0],
	'the logs' => $node->query('TABLE crabtel.http_requests; TABLE crabtel.audit_log'),
	'the tables' => $node->query('TABLE crabtel_private.tokens; TABLE crabtel_private.sessions'),
	'the server log' => slurp_file($node->logfile));
my $secret = join '|', substr($token, 4), $session{headers}{Cookie} =~ s/.*=//r;
ok(length $places{$_} && $places{$_} !~ $secret, "no secret is in $_") for sort keys %places;
is(join("\n", log_lines($node, qr/could not (?:answer|log)/)), q{}, 'no request failed');

done_testing();
