# SSH keys for tests.  They all go into one folder, which clusters list in secret_dirs.
package Crabtel::Keys;

use strict;
use warnings;

use Cwd                     qw(abs_path);
use Exporter                qw(import);
use PostgreSQL::Test::Utils qw(append_to_file slurp_file system_or_bail);

our @EXPORT = qw(generate_key public_key secret_dir secret_file);

my $secret_dir;
my $key_count = 0;

sub secret_dir
{
	return $secret_dir //= abs_path(PostgreSQL::Test::Utils::tempdir('secrets'));
}

# Write a private file, such as a passphrase or known_hosts; return its path.
sub secret_file
{
	my ($name, $content) = @_;
	my $path = secret_dir() . "/$name";

	unlink $path;
	append_to_file($path, $content);
	chmod 0600, $path or die "could not protect $path: $!";
	return $path;
}

# Make a key pair and return the private key's path.  Options: type, passphrase.
sub generate_key
{
	my (%options) = @_;
	my $type = $options{type} // 'ed25519';
	my $path = secret_dir() . "/id_${type}_" . ++$key_count;

	system_or_bail(qw(ssh-keygen -q -t), $type, '-N', $options{passphrase} // q{}, '-f', $path);
	return $path;
}

# The public half of a key, as "type base64".
sub public_key
{
	my ($path) = @_;

	return slurp_file("$path.pub") =~ /^(\S+ \S+)/ ? $1 : die "no key in $path.pub";
}

1;
