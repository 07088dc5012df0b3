# An HTTP or HTTPS server on loopback that answers as it is told, and notes what it is asked.
#
#   my $platform = Crabtel::FakePlatform->new;
#   $platform->answer('/v1/leases', { leases => [] });
#   $platform->script('/v1/runs', [ 'busy', status => 503 ], ['[]']);
#
# Options of new():
#   address   127.0.0.1, or another of 127/8
#   tls       speak HTTPS, with a certificate for this name, such as 'IP:127.0.0.1'
#   respond   a sub for requests without a script; it returns what answer() takes, or nothing for 404
package Crabtel::FakePlatform;

use strict;
use warnings;

use parent 'Crabtel::FakePeer';

use Carp qw(croak);
use Crabtel::Keys;
use Crabtel::Wait;
use Digest::MD5        qw(md5_hex);
use Fcntl              qw(LOCK_EX LOCK_SH);
use File::Basename     qw(basename);
use IO::Compress::Gzip qw(gzip);
use IPC::Run           ();
use JSON::PP;
use PostgreSQL::Test::Utils qw(append_to_file);
use Storable                qw(retrieve store);
use Time::HiRes             qw(time);

my $JSON = JSON::PP->new->utf8->canonical;

sub new
{
	my ($class, %options) = @_;
	my %state =
	  (address => '127.0.0.1', dir => PostgreSQL::Test::Utils::tempdir('platform'), %options);

	append_to_file("$state{dir}/requests", q{});
	_make_certificate(\%state) if $state{tls};

	my $self = $class->SUPER::new(sub { _serve(\%state, @_) }, $state{address});
	@{$self}{ keys %state } = values %state;
	return $self;
}

sub endpoint { my ($self) = @_; return "$self->{address}:$self->{port}"; }

sub url
{
	my ($self, $path) = @_;

	return ($self->{tls} ? 'https://' : 'http://') . $self->endpoint . ($path // q{});
}

# Its certificate, which is its own authority, as a file under secret_dir().
sub ca_path { my ($self) = @_; return $self->{ca_path}; }

# From now on, answer $target so.  That is a path, or with a query only that very request.
# Others get 404.  $body is bytes, or a reference to send as JSON.  Options:
#   status    200
#   headers   { name => value }
#   gzip      compress the body
#   cut       hang up after this many bytes of the body
#   close     hang up after the answer
#   hang      never answer
sub answer
{
	my ($self, $target, @answer) = @_;

	return $self->script($target, \@answer);
}

# As answer(), with a [$body, %options] for each request in turn.  The last one stays.
sub script
{
	my ($self, $target, @answers) = @_;
	my $file = "$self->{dir}/" . md5_hex($target);
	my $tally = "$file." . ++$self->{script_count};

	store({ tally => $tally, answers => [ map { _render(@$_) } @answers ] }, "$file.new");
	rename "$file.new", $file or croak "could not replace a script: $!";
	return;
}

# The requests so far, or those for one path.  Each has method, target, path, headers (with
# names in lower case), body, time, and connection (counted from 1).
sub requests
{
	my ($self, $path) = @_;

	open my $log, '<', "$self->{dir}/requests" or croak "could not read the requests: $!";
	flock $log, LOCK_SH;
	my @lines = <$log>;
	close $log;

	$self->{requests} //= [];
	push @{ $self->{requests} },
	  map { $JSON->decode($_) } @lines[ @{ $self->{requests} } .. $#lines ];
	return grep { !defined $path || $_->{path} eq $path } @{ $self->{requests} };
}

# Wait for $count more requests, for $path if that is given; return them.
sub wait_for_requests
{
	my ($self, $count, $path) = @_;
	my $before = $self->requests($path);

	wait_until("$count more requests", sub { $self->requests($path) >= $before + $count });
	return ($self->requests($path))[ $before .. $before + $count - 1 ];
}

sub _make_certificate
{
	my ($state) = @_;

	require IO::Socket::SSL;
	IPC::Run::run(
		[
			qw(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2),
			-subj => '/CN=' . basename($state->{dir}),
			-addext => "subjectAltName=$state->{tls}",
			-keyout => "$state->{dir}/key"
		],
		'>' => \my $certificate,
		'2>' => \my $errors) or croak 'openssl could not make a certificate';
	$state->{ca_path} = secret_file(basename($state->{dir}) . '.crt', $certificate);
	return;
}

sub _render
{
	my ($body, %options) = @_;
	my %headers = ('Content-Type' => 'application/json', %{ $options{headers} // {} });

	$body = ref $body ? $JSON->encode($body) : $body // q{};
	if ($options{gzip})
	{
		gzip(\"$body", \$body);
		$headers{'Content-Encoding'} = 'gzip';
	}
	$headers{'Content-Length'} = length $body;

	return {
		%options,
		bytes => join "\r\n",
		'HTTP/1.1 ' . ($options{status} // 200) . ' Scripted',
		(map { "$_: $headers{$_}" } sort keys %headers),
		q{}, substr $body, 0, $options{cut} // length $body
	};
}

sub _read_request
{
	my ($socket) = @_;
	my ($method, $target) = split q{ }, readline($socket) // return;
	my %request =
	  (method => $method, target => $target, path => $target =~ s/\?.*//r, time => time);

	while ((readline($socket) // return) =~ /^([^:]+):\s*(.*?)\s*$/)
	{
		$request{headers}{ lc $1 } = $2;
	}
	$request{body} = q{};
	read $socket, $request{body}, $request{headers}{'content-length'}
	  if $request{headers}{'content-length'};
	return \%request;
}

# The answer is chosen before the request shows, so a test that sees it may change the script.
sub _note_and_choose
{
	my ($state, $request) = @_;
	my ($file) = grep { -e } map { "$state->{dir}/" . md5_hex($_) } @{$request}{qw(target path)};
	my @unscripted = !$file && $state->{respond} ? $state->{respond}->($request) : ();
	my $answer = _render(@unscripted ? @unscripted : ('{"error":"not_found"}', status => 404));

	if ($file)
	{
		my $script = retrieve($file);

		$answer = $script->{answers}[ -s $script->{tally} || 0 ] // $script->{answers}[-1];
		append_to_file($script->{tally}, q{.});
	}
	open my $log, '>>', "$state->{dir}/requests" or croak "could not note a request: $!";
	flock $log, LOCK_EX;
	print {$log} $JSON->encode($request), "\n";
	close $log;
	return $answer;
}

sub _serve
{
	my ($state, $socket, $number) = @_;

	return
	  if $state->{tls} && !IO::Socket::SSL->start_SSL(
		$socket,
		SSL_server => 1,
		SSL_cert_file => $state->{ca_path},
		SSL_key_file => "$state->{dir}/key");

	while (my $request = _read_request($socket))
	{
		my $answer = _note_and_choose($state, { %$request, connection => $number });

		next if $answer->{hang};
		print {$socket} $answer->{bytes};
		last if $answer->{close} || defined $answer->{cut};
	}
	return;
}

1;
