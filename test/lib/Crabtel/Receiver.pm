# A Crabtel::Portal that also listens for gRPC, a client for that, and OTLP's protobuf.
package Crabtel::Receiver;

use strict;
use warnings;

use parent 'Crabtel::Portal';

use Carp qw(croak);
use Crabtel::Wait;
use Exporter qw(import);
use IO::Socket::INET;
use IPC::Run                ();
use PostgreSQL::Test::Utils ();

our @EXPORT_OK = qw(decode_raw export_request framed $EXPORT_METHOD);
our $EXPORT_METHOD = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';

sub configure
{
	my ($self, %settings) = @_;

	$self->{grpc_port} = PostgreSQL::Test::Cluster::get_free_port();
	return $self->SUPER::configure('crabtel.otlp_grpc_listen' => $self->grpc_address, %settings);
}

sub grpc_address
{
	my ($self) = @_;

	return "127.0.0.1:$self->{grpc_port}";
}

# Wait until it listens on a loopback port: the first one, or another that calls now go to.
sub wait_for_grpc
{
	my ($self, $port) = @_;

	$self->{grpc_port} = $port // $self->{grpc_port};
	wait_until('the gRPC port', sub { IO::Socket::INET->new($self->grpc_address) });
	return;
}

sub add_write_only_token
{
	my ($self, $role) = @_;

	return $self->query(q{SELECT crabtel.create_token(:'role', write_only => true)}, role => $role);
}

# Make a call with curl.  %options are token, method and headers.  Returns the headers and the
# trailers, with the HTTP status in {status} and the body in {body}.
sub call
{
	my ($self, $body, %options) = @_;
	my %headers = ('content-type' => 'application/grpc', %{ $options{headers} // {} });

	$headers{authorization} = "Bearer $options{token}" if defined $options{token};
	IPC::Run::run(
		[
			qw(curl -q --silent --noproxy * --http2-prior-knowledge --data-binary @-),
			qw(--dump-header /dev/stderr --max-time),
			$PostgreSQL::Test::Utils::timeout_default,
			(map { ('--header', "$_: $headers{$_}") } keys %headers),
			'http://' . $self->grpc_address . ($options{method} // $EXPORT_METHOD)
		],
		'<' => _file_with($body),
		'>' => \my $answer,
		'2>' => \my $head);
	return {
		$head =~ /^([\w-]+): (.*?)\r$/mg,
		status => $head =~ m{\AHTTP/2 (\d+)} ? $1 : 0,
		body => $answer
	};
}

# IPC::Run is slow to feed a pipe with megabytes, and may encode them as text.
sub _file_with
{
	my ($bytes) = @_;

	open my $file, '+>', undef or croak "could not make a file: $!";
	print {$file} $bytes;
	seek $file, 0, 0;
	return $file;
}

# A message as gRPC sends it.
sub framed
{
	my ($message, $is_compressed) = @_;

	return pack 'C N/a*', $is_compressed // 0, $message;
}

sub _field
{
	my ($number, $bytes) = @_;
	my @groups = reverse map { $_ & 0x7f } unpack 'C*', pack 'w', length $bytes;
	my $highest = pop @groups;

	return pack('C*', $number << 3 | 2, (map { $_ | 0x80 } @groups), $highest) . $bytes;
}

# A request with a span for each id, in the trace of that number.  $padding is a count of bytes in
# a field that OTLP does not have.
sub export_request
{
	my ($trace, $ids, $padding) = @_;
	my $time = pack 'C Q< C Q<', 7 << 3 | 1, $^T * 1_000_000_000, 8 << 3 | 1, $^T * 1_000_000_000;
	my @spans =
	  map { _field(1, pack 'x8 Q>', $trace) . _field(2, pack 'Q>', $_) . _field(5, 'work') . $time }
	  @$ids;

	return _field(1,
		_field(2, join q{}, map { _field(2, $_) } @spans)
		  . ($padding ? _field(15, 'x' x $padding) : q{}));
}

# A message as protobuf's own library reads it without a schema, on one line.
sub decode_raw
{
	my ($message) = @_;

	IPC::Run::run([qw(protoc-c --decode_raw)], '<' => _file_with($message), '>' => \my $text)
	  or croak 'that is not protobuf';
	return join q{ }, split q{ }, $text;
}

1;
