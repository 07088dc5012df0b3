# What Crabtel::Sshd and Crabtel::Dropbear share: a real SSH server on loopback.
#
# Its accounts exist only for the server, through nss_wrapper.  All have the uid of
# the test, so it needs no root, and each has a home of its own.
#
# Options of new():
#   address     127.0.0.1, or ::1
#   host_keys   key types; ['ed25519']
#   accounts    { name => { shell => path } }, besides "crab", who has /bin/sh
#
# A subclass supplies make_host_key(type), command() and login_pattern().
package Crabtel::SshServer;

use strict;
use warnings;

use Carp qw(croak);
use Crabtel::Keys;
use Crabtel::Process;
use Crabtel::Wait;
use Cwd            qw(abs_path);
use File::Basename qw(basename);
use File::Path     qw(make_path);
use POSIX          qw(WNOHANG);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);

my $DEFAULT_USER = 'crab';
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
	my $self = bless { address => '127.0.0.1', host_keys => ['ed25519'], %options }, $class;

	push @servers, $self;
	$self->{dir} = abs_path(PostgreSQL::Test::Utils::tempdir('ssh'));
	$self->{log} = sprintf '%s/%s_ssh%d.log', $PostgreSQL::Test::Utils::log_path,
	  basename($0, '.pl'), scalar @servers;
	$self->{public_keys}{$_} = $self->make_host_key($_) for @{ $self->{host_keys} };
	$self->{accounts} = { $DEFAULT_USER => {}, %{ $self->{accounts} // {} } };
	$self->_create_accounts;
	$self->{key} = generate_key();
	$self->authorize($self->{key});

	# Another test run may take a free port before we do.
	for (1 .. 5)
	{
		$self->{port} = PostgreSQL::Test::Cluster::get_free_port();
		return $self if $self->_listen;
	}
	croak "$class does not start: ", $self->log_text;
}

sub address  { my ($self) = @_; return $self->{address}; }
sub port     { my ($self) = @_; return $self->{port}; }
sub pid      { my ($self) = @_; return $self->{pid}; }
sub key      { my ($self) = @_; return $self->{key}; }
sub log_text { my ($self) = @_; return slurp_file($self->{log}); }

sub home
{
	my ($self, $user) = @_;

	return "$self->{dir}/home/" . ($user // $DEFAULT_USER);
}

# A public host key as "type base64": of the given type, or the first.
sub host_key
{
	my ($self, $type) = @_;

	return $self->{public_keys}{ $type // $self->{host_keys}[0] };
}

# The columns of a lease on this server.
sub lease_columns
{
	my ($self) = @_;

	return (
		host => $self->address,
		ssh_port => $self->port,
		ssh_user => $DEFAULT_USER,
		ssh_key_path => $self->key,
		ssh_host_key => $self->host_key);
}

# Let a further key log in to every account.
sub authorize
{
	my ($self, $key) = @_;

	for my $user (keys %{ $self->{accounts} })
	{
		my $file = $self->home($user) . '/.ssh/authorized_keys';

		append_to_file($file, public_key($key) . "\n");
		chmod 0600, $file or die "could not protect $file: $!";
	}
	return;
}

# How many logins have succeeded so far.
sub login_count
{
	my ($self) = @_;
	my $pattern = $self->login_pattern;

	return scalar(() = $self->log_text =~ /$pattern/g);
}

# Start again after stop(), on the same port.
sub start
{
	my ($self) = @_;

	$self->_listen or croak 'the SSH server does not start: ', $self->log_text;
	return;
}

# End the server, its sessions and what runs in them.
sub stop
{
	my ($self) = @_;
	my $pid = delete $self->{pid} or return;

	kill_family($pid);
	return;
}

sub _create_accounts
{
	my ($self) = @_;
	my $gid = POSIX::getgid();

	append_to_file("$self->{dir}/group", "$DEFAULT_USER:x:$gid:\n");
	for my $user (sort keys %{ $self->{accounts} })
	{
		my $home = $self->home($user);
		my $shell = $self->{accounts}{$user}{shell} // '/bin/sh';

		make_path("$home/.ssh", { mode => oct 700 });
		append_to_file("$self->{dir}/passwd", "$user:x:$<:${gid}::$home:$shell\n");
	}
	return;
}

# Both servers write their pid file once they listen, and exit if they cannot.
sub _listen
{
	my ($self) = @_;
	my $pid_file = "$self->{dir}/pid";
	my @command = $self->command($pid_file);

	unlink $pid_file;
	my $pid = fork // die "could not fork: $!";
	$self->_exec(@command) if $pid == 0;

	wait_until('the SSH server to listen', sub { -s $pid_file || waitpid $pid, WNOHANG });
	return $self->{pid} = -s $pid_file ? $pid : undef;
}

sub _exec
{
	my ($self, @command) = @_;

	local $SIG{PIPE} = 'DEFAULT';
	local $ENV{LD_PRELOAD} = 'libnss_wrapper.so';
	local $ENV{NSS_WRAPPER_PASSWD} = "$self->{dir}/passwd";
	local $ENV{NSS_WRAPPER_GROUP} = "$self->{dir}/group";
	open STDERR, '>>', $self->{log} and exec { $command[0] } @command;
	warn "could not run $command[0]: $!\n";
	return POSIX::_exit(127);
}

1;
