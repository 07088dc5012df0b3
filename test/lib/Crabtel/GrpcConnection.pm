# HTTP/2 frame by frame to a Crabtel::Receiver, for what a gRPC client would not do.
package Crabtel::GrpcConnection;

use strict;
use warnings;

use parent 'Crabtel::HttpConnection';

use Carp              qw(croak);
use Crabtel::Receiver qw($EXPORT_METHOD);
use IO::Socket::INET;
use List::Util qw(pairmap);
use Socket     qw(IPPROTO_TCP TCP_NODELAY);

my @TYPES = qw(DATA HEADERS PRIORITY RST_STREAM SETTINGS PUSH_PROMISE PING GOAWAY WINDOW_UPDATE);
my %TYPE = map { $TYPES[$_] => $_ } 0 .. $#TYPES;
my ($END_STREAM, $END_HEADERS, $CANCEL) = (1, 4, 8);
my $FRAME_BYTES = 16_384;

sub new
{
	my ($class, $node) = @_;
	my $socket = IO::Socket::INET->new($node->grpc_address) or croak "could not connect: $!";

	$socket->setsockopt(IPPROTO_TCP, TCP_NODELAY, 1);
	return bless { socket => $socket, input => q{}, stream => -1 }, $class;
}

sub begin
{
	my ($class, $node) = @_;

	return $class->new($node)->put("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
	  ->_frame(SETTINGS => 0, 0, q{});
}

# Begin a call with these bytes.
sub open_call
{
	my ($self, $token, $bytes) = @_;
	my $headers = join q{},
	  pairmap { pack 'x C/a* C/a*', $a, $b } (
		':method' => 'POST',
		':scheme' => 'http',
		':authority' => 'localhost',
		':path' => $EXPORT_METHOD,
		'content-type' => 'application/grpc',
		authorization => "Bearer $token");

	$self->_frame(HEADERS => $END_HEADERS, $self->{stream} += 2, $headers);
	return $self->continue_call($bytes);
}

# Send more of the latest call.  The server's window must have room for it.
sub continue_call
{
	my ($self, $bytes) = @_;

	$self->_frame(DATA => 0, $self->{stream}, $_) for unpack "(a$FRAME_BYTES)*", $bytes;
	return $self;
}

# End the call on a stream, by default the latest.
sub finish
{
	my ($self, $stream) = @_;

	return $self->_frame(DATA => $END_STREAM, $stream // $self->{stream}, q{});
}

# Reset the latest call.
sub cancel
{
	my ($self) = @_;
	return $self->_frame(RST_STREAM => 0, $self->{stream}, pack 'N', $CANCEL);
}

# Read up to a frame of this type on a call, or for a PING or GOAWAY on the connection.  Returns
# its stream and payload, or nothing if the server hung up.
sub await
{
	my ($self, $type) = @_;

	while (length(my $head = $self->_bytes(9)) == 9)
	{
		my ($length, $found, $stream) = unpack 'N C x N', "\0$head";
		my $payload = $self->_bytes($length);

		return { stream => $stream, payload => $payload }
		  if $found == $TYPE{$type} && ($stream > 0 || $type =~ /PING|GOAWAY/);
	}
	return;
}

# True once the server has read all that was sent; false if it hung up.
sub ping
{
	my ($self) = @_;

	return defined $self->_frame(PING => 0, 0, 'crabtel!')->await('PING');
}

sub _frame
{
	my ($self, $type, $flags, $stream, $payload) = @_;

	return $self->put(
		substr(pack('N C C N', length $payload, $TYPE{$type}, $flags, $stream), 1) . $payload);
}

1;
