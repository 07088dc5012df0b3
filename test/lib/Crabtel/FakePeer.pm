# A loopback port on which a sub serves each connection, in a process of its own.
package Crabtel::FakePeer;

use strict;
use warnings;

use Crabtel::Keys;
use Crabtel::Process;
use IO::Select;
use IO::Socket::INET;
use PostgreSQL::Test::Utils qw(append_to_file);
use Socket                  qw(SOMAXCONN);

my @peers;

END
{
	local $? = 0;
	$_->stop for @peers;
}

# $serve gets the socket and the number of the connection, counted from 1.
sub new
{
	my ($class, $serve, $address) = @_;
	my $listener = IO::Socket::INET->new(LocalAddr => $address // '127.0.0.1', Listen => SOMAXCONN)
	  or die "could not listen: $!";
	my $self = bless {
		port => $listener->sockport,
		key => generate_key(),
		tally => PostgreSQL::Test::Utils::tempdir('peer') . '/tally',
	}, $class;

	$self->{pid} = spawn_child(sub { $self->_accept_all($listener, $serve) });
	push @peers, $self;
	return $self;
}

# A peer that passes connections on to $server.  $tamper gets each piece that the server
# sends, its offset and the number of the connection; it returns what to pass on, or undef
# to hang up.
sub relay
{
	my ($class, $server, $tamper) = @_;

	return $class->new(
		sub {
			my ($client, $number) = @_;
			my $upstream = IO::Socket::INET->new('127.0.0.1:' . $server->port) or return;
			my $sockets = IO::Select->new($client, $upstream);
			my $offset = 0;

			while (my ($from) = $sockets->can_read)
			{
				my $length = sysread $from, my $data, 65_536 or return;

				if ($from == $client)
				{
					print {$upstream} $data;
					next;
				}
				print {$client} $tamper->($data, $offset, $number) // return;
				$offset += $length;
			}
		});
}

sub pid  { my ($self) = @_; return $self->{pid}; }
sub port { my ($self) = @_; return $self->{port}; }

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

sub connection_count
{
	my ($self) = @_;

	return -s $self->{tally} || 0;
}

sub stop
{
	my ($self) = @_;
	my $pid = delete $self->{pid} or return;

	kill_family($pid);
	return;
}

sub _accept_all
{
	my ($self, $listener, $serve) = @_;
	my $number = 0;

	local $SIG{CHLD} = 'IGNORE';
	while (my $socket = $listener->accept)
	{
		$number++;
		append_to_file($self->{tally}, q{.});
		spawn_child(sub { close $listener; $serve->($socket, $number) });
	}
	return;
}

1;
