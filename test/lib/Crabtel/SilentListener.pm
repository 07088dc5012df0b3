# A loopback port that takes connections and never says a word.
#
# The kernel completes the handshakes, so no process is needed, and the connections
# wait in its queue until they are counted.
package Crabtel::SilentListener;

use strict;
use warnings;

use Crabtel::Keys;
use IO::Socket::INET;
use Socket qw(SOMAXCONN);

sub new
{
	my ($class) = @_;
	my $socket = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Listen => SOMAXCONN, Blocking => 0)
	  or die "could not listen: $!";

	return bless { socket => $socket, key => generate_key(), connections => [] }, $class;
}

sub port
{
	my ($self) = @_;

	return $self->{socket}->sockport;
}

# The columns of a lease on this port.
sub lease_columns
{
	my ($self) = @_;

	return (
		host => '127.0.0.1',
		ssh_port => $self->port,
		ssh_user => 'crab',
		ssh_key_path => $self->{key});
}

# How many connections have been made so far.  They stay open.
sub connection_count
{
	my ($self) = @_;

	while (my $connection = $self->{socket}->accept)
	{
		push @{ $self->{connections} }, $connection;
	}
	return scalar @{ $self->{connections} };
}

# How many of them the other side has not closed.
sub open_count
{
	my ($self) = @_;

	$self->connection_count;
	return scalar grep { _is_open($_) } @{ $self->{connections} };
}

sub _is_open
{
	my ($connection) = @_;
	my $length;

	$connection->blocking(0);
	1 while $length = sysread $connection, my $ignored, 65_536;
	return !defined $length && $!{EAGAIN};
}

1;
