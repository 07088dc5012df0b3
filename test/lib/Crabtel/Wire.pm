# A kept TCP connection to PostgreSQL or ClickHouse, for timing both in the same way: from
# sending a query until the last byte of its answer, as text, has come.  Parsing is not timed.
package Crabtel::Wire;

use strict;
use warnings;

use Carp qw(croak);
use IO::Socket::INET;
use Socket      qw(IPPROTO_TCP TCP_NODELAY TCP_QUICKACK);
use Time::HiRes qw(time);

my $PROTOCOL_3 = 3 << 16;

sub to_postgres
{
	my ($class, $node) = @_;
	my $self = $class->_connect(
		$node->port,
		request => sub { pack 'a N Z*', 'Q', 5 + length $_[0], $_[0] },
		end => pack('a N a', 'Z', 5, 'I'),
		parse => \&_postgres_rows);
	my $startup = pack 'N (Z*)*', $PROTOCOL_3,
	  user => $node->query('SELECT current_user'),
	  database => 'postgres',
	  q{};

	$self->_exchange(pack('N', 4 + length $startup) . $startup);
	return $self;
}

sub to_clickhouse
{
	my ($class, $server) = @_;
	my $head = "POST / HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n%s";

	return $class->_connect(
		$server->port,
		request => sub { sprintf $head, length $_[0], $_[0] },
		end => "\r\n0\r\n\r\n",
		parse => \&_clickhouse_rows);
}

sub seconds_of
{
	my ($self, $sql) = @_;
	my $request = $self->{request}->($sql);
	my $began = time;
	my $answer = $self->_exchange($request);
	my $seconds = time - $began;

	$self->{parse}->($answer);
	return $seconds;
}

# Each row is an array.  Dies on an error.
sub rows_of
{
	my ($self, $sql) = @_;

	return $self->{parse}->($self->_exchange($self->{request}->($sql)));
}

sub _connect
{
	my ($class, $port, %protocol) = @_;
	my $socket = IO::Socket::INET->new("127.0.0.1:$port") or croak "could not connect: $!";

	$socket->setsockopt(IPPROTO_TCP, TCP_NODELAY, 1);
	return bless { socket => $socket, %protocol }, $class;
}

sub _exchange
{
	my ($self, $request) = @_;
	my $answer = q{};

	syswrite $self->{socket}, $request;
	while (substr($answer, -length $self->{end}) ne $self->{end})
	{
		# A delayed acknowledgement could hold up a server that answers in small writes.
		setsockopt $self->{socket}, IPPROTO_TCP, TCP_QUICKACK, 1;
		sysread $self->{socket}, $answer, 1 << 20, length $answer or croak "cut off: $answer";
	}
	return $answer;
}

sub _postgres_rows
{
	my ($answer) = @_;
	my @rows;

	while (length $answer)
	{
		my ($type, $length) = unpack 'a N', $answer;
		my $message = substr $answer, 0, 1 + $length, q{};

		croak $message =~ tr/\0/ /r if $type eq 'E';
		push @rows, [ unpack 'x7 (N/a)*', $message ] if $type eq 'D';
	}
	return @rows;
}

sub _clickhouse_rows
{
	my ($answer) = @_;
	my ($head, @chunks) = split /\r\n(?:\r\n)?[[:xdigit:]]+\r\n/, $answer =~ s/\r\n\z//r;

	croak $answer if $head !~ m{\AHTTP/1.1 200};
	return map { [ split /\t/ ] } split /\n/, join q{}, @chunks;
}

1;
