# A real OpenSSH server.  Options of new(), besides those of Crabtel::SshServer:
#   force_command   run this in place of what the client asks for
#   config          lines for sshd_config, which win over ours
package Crabtel::Sshd;

use strict;
use warnings;

use parent 'Crabtel::SshServer';

use Crabtel::Keys;
use PostgreSQL::Test::Utils qw(append_to_file run_command system_or_bail);

sub make_host_key
{
	my ($self, $type) = @_;
	my $path = "$self->{dir}/host_$type";

	system_or_bail(qw(ssh-keygen -q -t), $type, '-N', q{}, '-f', $path);
	return public_key($path);
}

sub command
{
	my ($self, $pid_file) = @_;
	my $config = "$self->{dir}/sshd_config";
	my @lines = (
		$self->{config} // (),
		defined $self->{force_command} ? "ForceCommand $self->{force_command}" : (),
		"ListenAddress [$self->{address}]:$self->{port}",
		"PidFile $pid_file",
		(map { "HostKey $self->{dir}/host_$_" } @{ $self->{host_keys} }),
		'AuthenticationMethods publickey',
		'StrictModes no',
		'UsePAM no',
		_has_penalties() ? 'PerSourcePenalties no' : ());

	unlink $config;
	append_to_file($config, join "\n", @lines, q{});
	return (qw(/usr/sbin/sshd -D -e -f), $config);
}

sub login_pattern
{
	return qr/Accepted publickey for/;
}

# From 9.8 on, sshd shuts out an address after failed logins, and all tests share one.
sub _has_penalties
{
	my (undef, $banner) = run_command([qw(ssh -V)]);
	my ($major, $minor) = $banner =~ /OpenSSH_(\d+)\.(\d+)/;

	return $major * 100 + $minor >= 908;
}

1;
