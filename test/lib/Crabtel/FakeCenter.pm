# A GemPBA center on a loopback port, which does only what the test tells it to.
package Crabtel::FakeCenter;

use strict;
use warnings;

use Carp qw(croak);
use IO::Select;
use IO::Socket::INET;
use JSON::PP;
use PostgreSQL::Test::Utils ();
use Socket                  qw(SOMAXCONN);
use Time::HiRes             qw(time);

my $JSON = JSON::PP->new->canonical;

# Options: version, which is the schema (1).
sub new
{
	my ($class, %options) = @_;
	my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Listen => SOMAXCONN)
	  or croak "could not listen: $!";

	return bless { version => 1, %options, listener => $listener, seq_no => 0 }, $class;
}

sub location
{
	my ($self) = @_;

	return 'tcp://127.0.0.1:' . $self->{listener}->sockport;
}

# Wait for the next connection, and use it from now on.
sub accept_client
{
	my ($self) = @_;

	_wait($self->{listener}, 'can_read', 'a client');
	$self->{client} = $self->{listener}->accept or croak "could not accept: $!";
	$self->{client}->blocking(0);
	return;
}

sub hang_up
{
	my ($self) = @_;

	close delete $self->{client};
	return;
}

# The next broadcast of one worker on one host.  Options: sentinel (0), and bytes of padding.
sub next_line
{
	my ($self, %options) = @_;
	my $seq_no = ++$self->{seq_no};
	my ($workers, $id, $sentinel) =
	  $self->{version} == 1
	  ? qw(workers worker_id sentinel_worker_id)
	  : qw(ranks rank sentinel_rank);
	my $line = $JSON->encode(
		{
			version => $self->{version},
			$self->{version} == 1 ? () : (run_id => 'run'),
			ts => 1 + int(time * 1000),
			$workers => [ { $id => 0, seq_no => $seq_no } ],
			nodes => [
				{
					hostname => 'host',
					$sentinel => $options{sentinel} // 0,
					sentinel_local_ms => $seq_no
				}
			],
		});

	return '{"padding":"' . 'x' x ($options{padding} // 0) . '",' . substr($line, 1) . "\n";
}

# The number of the latest line's frame.
sub seq_no
{
	my ($self) = @_;

	return $self->{seq_no};
}

# Returns once the client has taken the bytes, or the kernel has for it.
sub send_text
{
	my ($self, $text) = @_;
	my $offset = 0;

	local $SIG{PIPE} = 'IGNORE';
	while ($offset < length $text)
	{
		_wait($self->{client}, 'can_write', 'the client to read');
		$offset += syswrite($self->{client}, $text, 1 << 20, $offset) // croak "could not send: $!";
	}
	return;
}

sub broadcast
{
	my ($self, %options) = @_;

	$self->send_text($self->next_line(%options));
	return;
}

# Wait for a line from the client, and return it with its newline; or '' if it hangs up.
sub receive_line
{
	my ($self) = @_;
	my $line = q{};

	while ($line !~ /\n/)
	{
		_wait($self->{client}, 'can_read', 'a line from the client');
		sysread $self->{client}, $line, 1, length $line or last;
	}
	return $line;
}

sub _wait
{
	my ($socket, $readiness, $what) = @_;

	IO::Select->new($socket)->$readiness($PostgreSQL::Test::Utils::timeout_default)
	  or croak "timed out waiting for $what";
	return;
}

1;
