# What Crabtel::ClickHouse, Crabtel::Prometheus and their like share: an HTTP server
# on loopback, with a folder of its own.  A subclass supplies command().
package Crabtel::PeerServer;

use strict;
use warnings;

use Carp qw(croak);
use Crabtel::Process;
use Crabtel::Wait;
use Cwd qw(abs_path);
use HTTP::Tiny;
use IPC::Open3 qw(open3);
use POSIX      qw(WNOHANG);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils qw(slurp_file);

my @servers;

END
{
	local $? = 0;
	$_->stop for @servers;
}

# Make a server and start it.
sub new
{
	my ($class, %options) = @_;

	return $class->spawn(%options)->wait_ready;
}

# The same without waiting, so that several start side by side.
sub spawn
{
	my ($class, %options) = @_;
	my $self = bless {
		dir => abs_path(PostgreSQL::Test::Utils::tempdir('peer')),
		port => PostgreSQL::Test::Cluster::get_free_port(),
		http => HTTP::Tiny->new(no_proxy => '127.0.0.1', keep_alive => 0, timeout => 900),
		%options
	}, $class;

	push @servers, $self;
	$self->{command} = [ $self->command ];
	return $self->_run;
}

sub wait_ready
{
	my ($self) = @_;
	my $class = ref $self;

	wait_until(
		"$class to start",
		sub {
			return $self->{http}->get($self->url($self->ready_path))->{success}
			  if !waitpid $self->{pid}, WNOHANG;
			delete $self->{pid};
			croak "$class does not start: ", slurp_file("$self->{dir}/log");
		});
	return $self;
}

sub ready_path { return '/ping'; }

sub pid  { my ($self) = @_; return $self->{pid}; }
sub port { my ($self) = @_; return $self->{port}; }

# Takes what HTTP::Tiny's request() takes, with a path.  Returns the body; dies on an error.
sub request
{
	my ($self, $method, $path, %options) = @_;
	my $response = $self->{http}->request($method, $self->url($path), \%options);

	croak "$method $path: $response->{status} $response->{content}" if !$response->{success};
	return $response->{content} // q{};
}

# With SIGKILL.
sub stop
{
	my ($self) = @_;

	kill_family(delete $self->{pid}) if $self->{pid};
	return;
}

# With the same ports and data, whether it is running or not.
sub restart
{
	my ($self) = @_;

	$self->stop;
	return $self->_run->wait_ready;
}

sub url
{
	my ($self, $path) = @_;

	return "http://127.0.0.1:$self->{port}" . ($path // q{});
}

sub _run
{
	my ($self) = @_;

	open my $log, '>>', "$self->{dir}/log" or croak "could not open a log: $!";
	$self->{pid} = open3(my $input, '>&' . fileno $log, undef, @{ $self->{command} });
	close $log;
	return $self;
}

1;
