# A real Dropbear server; see Crabtel::SshServer.  Its login shells must be in /etc/shells.
package Crabtel::Dropbear;

use strict;
use warnings;

use parent 'Crabtel::SshServer';

use PostgreSQL::Test::Utils qw(run_command);

sub make_host_key
{
	my ($self, $type) = @_;
	my ($output, $error) =
	  run_command([ qw(dropbearkey -t), $type, '-f', "$self->{dir}/host_$type" ]);

	return $output =~ /^((?:ssh|ecdsa)-\S+ \S+)/m ? $1 : die "dropbearkey failed: $error";
}

sub command
{
	my ($self, $pid_file) = @_;
	my @host_keys = map { ('-r', "$self->{dir}/host_$_") } @{ $self->{host_keys} };

	return (qw(/usr/sbin/dropbear -F -E -s -P),
		$pid_file, '-p', "[$self->{address}]:$self->{port}", @host_keys);
}

sub login_pattern
{
	return qr/Pubkey auth succeeded/;
}

1;
