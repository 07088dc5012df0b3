# A Crabtel::Cluster whose portal listens on a loopback port, and a client for it.
#
#   my $node = Crabtel::Portal->launch('main');
#   my $token = $node->add_member('ann', 'writer', 'acme');
#   $node->request(POST => '/v1/runs', token => $token, json => {})->{json}{run}{id};
package Crabtel::Portal;

use strict;
use warnings;

use parent 'Crabtel::Cluster';

use Crabtel::Wait;
use HTTP::Tiny;
use JSON::PP                qw(decode_json encode_json);
use PostgreSQL::Test::Utils ();

# Returns once /healthz answers, unless %settings have their own crabtel.listen.
sub launch
{
	my ($class, $name, %settings) = @_;
	my $self = $class->SUPER::launch($name, %settings);

	$self->wait_for_portal if !exists $settings{'crabtel.listen'};
	return $self;
}

sub configure
{
	my ($self, %settings) = @_;

	$self->{http_port} = PostgreSQL::Test::Cluster::get_free_port();
	return $self->SUPER::configure(
		'crabtel.listen' => "127.0.0.1:$self->{http_port}",
		max_worker_processes => 16,
		%settings);
}

sub http_port
{
	my ($self) = @_;

	return $self->{http_port};
}

sub url
{
	my ($self, $path) = @_;

	return "http://127.0.0.1:$self->{http_port}" . ($path // q{});
}

sub wait_for_portal
{
	my ($self) = @_;

	wait_until('the portal', sub { $self->request(GET => '/healthz')->{success} });
	return;
}

# Make a role that is a 'reader', 'writer' or 'admin' of some workspaces; return a token for it.
sub add_member
{
	my ($self, $role, $rank, @workspaces) = @_;

	$self->query(qq{CREATE ROLE :"role" IN ROLE crabtel_$rank}, role => $role);
	$self->query(
		q{SELECT crabtel.grant_workspace(:'workspace', quote_ident(:'role')::regrole)},
		workspace => $_,
		role => $role) for @workspaces;
	return $self->add_token($role);
}

sub add_token
{
	my ($self, $role) = @_;

	return $self->query(q{SELECT crabtel.create_token(quote_ident(:'role')::regrole)},
		role => $role);
}

# %options are token, headers, and either json or content (a sub that returns pieces is sent in
# chunks).  Returns HTTP::Tiny's response, with the decoded body in {json} if it is JSON.
# Redirects are not followed.
sub request
{
	my ($self, $method, $path, %options) = @_;
	my %headers = %{ $options{headers} // {} };
	my $content = exists $options{json} ? encode_json($options{json}) : $options{content};
	my $client = HTTP::Tiny->new(
		max_redirect => 0,
		timeout => $PostgreSQL::Test::Utils::timeout_default,
		map { $_ => undef } qw(proxy http_proxy https_proxy));

	$headers{Authorization} = "Bearer $options{token}" if defined $options{token};
	my $response = $client->request($method, $self->url($path),
		{ headers => \%headers, defined $content ? (content => $content) : () });

	$response->{json} = decode_json($response->{content})
	  if ($response->{headers}{'content-type'} // q{}) eq 'application/json' && $method ne 'HEAD';
	return $response;
}

1;
