# A connection to a Crabtel::Portal, for what an ordinary client would not do or not show:
# sending half a request, taking the answer later, and following a stream of events.
package Crabtel::HttpConnection;

use strict;
use warnings;

use Carp qw(croak);
use IO::Select;
use IO::Socket::INET;
use PostgreSQL::Test::Utils ();

sub new
{
	my ($class, $node) = @_;
	my $socket = IO::Socket::INET->new('127.0.0.1:' . $node->http_port)
	  or croak "could not connect: $!";

	return bless { socket => $socket, input => q{}, text => q{} }, $class;
}

# Connect, and send a head such as 'GET /metrics' with a token and more header lines.
sub begin
{
	my ($class, $node, $request, $token, @headers) = @_;

	return $class->new($node)->put_head($request, $token, @headers);
}

sub put_head
{
	my ($self, $request, $token, @headers) = @_;

	unshift @headers, "Authorization: Bearer $token" if defined $token;
	return $self->put(join "\r\n", "$request HTTP/1.1", 'Host: localhost', @headers, q{}, q{});
}

sub put
{
	my ($self, $bytes) = @_;
	local $SIG{PIPE} = 'IGNORE';

	print { $self->{socket} } $bytes;
	return $self;
}

sub has_input
{
	my ($self) = @_;

	return length $self->{input} || IO::Select->new($self->{socket})->can_read(0) ? 1 : 0;
}

# Read an answer into {head} and, if it states its length, {body}.  Returns 0 if the portal hung up.
sub status
{
	my ($self) = @_;

	$self->{head} = $self->_line("\r\n\r\n") // return 0;
	$self->{body} = $self->_bytes($self->{head} =~ /^Content-Length: (\d+)/mi ? $1 : 0);
	return $self->{head} =~ m{\AHTTP/1\.[01] (\d+)} ? $1 : croak "not HTTP: $self->{head}";
}

# A stream's next paragraph, or undef at its end.
sub paragraph
{
	my ($self) = @_;

	while (index($self->{text}, "\n\n") < 0)
	{
		my $line = $self->_line("\r\n") // return;
		my $size = hex($line =~ s/\r\n//r) or return;
		$self->{text} .= substr $self->_bytes($size + 2), 0, $size;
	}
	return substr $self->{text}, 0, index($self->{text}, "\n\n") + 2, q{};
}

# The ids of a stream's next $count events; fewer if it ends.
sub event_ids
{
	my ($self, $count) = @_;
	my @ids;

	while (@ids < $count && defined(my $paragraph = $self->paragraph))
	{
		push @ids, $paragraph =~ /\Aid: (\d+)\nevent: event\ndata: \{.*\}\n\n\z/;
	}
	return \@ids;
}

sub _fill
{
	my ($self) = @_;

	IO::Select->new($self->{socket})->can_read($PostgreSQL::Test::Utils::timeout_default)
	  or croak 'timed out waiting for the portal';
	return sysread $self->{socket}, $self->{input}, 65_536, length $self->{input};
}

sub _line
{
	my ($self, $end) = @_;

	while (index($self->{input}, $end) < 0)
	{
		$self->_fill or return;
	}
	return substr $self->{input}, 0, index($self->{input}, $end) + length $end, q{};
}

sub _bytes
{
	my ($self, $count) = @_;

	while (length $self->{input} < $count)
	{
		$self->_fill or last;
	}
	return substr $self->{input}, 0, $count, q{};
}

1;
