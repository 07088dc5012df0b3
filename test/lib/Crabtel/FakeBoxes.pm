# An OpenSSH server on which each account is a box with made-up figures.
#
# The "sh" that a login finds is the script of that name in the account's home.  By
# default it runs a real shell, on commands whose paths are rewritten to files in that
# home, and with no program but df to be found.
#
# new() takes { name => box }.  A box has any of:
#   files   { path in the home => content, or undef for none }; "#!" makes it executable
#   sh      the shell to run; /bin/sh
#   shell   the login shell
package Crabtel::FakeBoxes;

use strict;
use warnings;

use parent 'Crabtel::Sshd';

use Cwd                     qw(abs_path);
use File::Basename          qw(dirname);
use File::Path              qw(make_path);
use PostgreSQL::Test::Utils qw(append_to_file);

my %CLEAN_FILES = (
	'proc/loadavg' => "0.42 1.50 12.25 2/345 6789\n",
	'proc/uptime' => "38400.55 150000.10\n",
	'proc/meminfo' => "MemTotal:  4000 kB\nMemFree:  100 kB\nMemAvailable:  3000 kB\n",
	'sys/devices/system/cpu/online' => "0-3,8\n",
	'bin/df' => "#!/bin/sh\necho Filesystem; echo '/dev/vda1 100000 20000 75000 22% /'\n");

sub new
{
	my ($class, $boxes) = @_;
	my $bin = abs_path(PostgreSQL::Test::Utils::tempdir('bin'));
	my $self = $class->SUPER::new(
		accounts => $boxes,
		config => "SetEnv PATH=$bin:/usr/bin:/bin\nMaxStartups 200");

	_write("$bin/sh", qq{#!/bin/sh\ncd && exec ./sh\n});
	for my $name (keys %{$boxes})
	{
		my $sh = $boxes->{$name}{sh} // '/bin/sh';
		my %files = (%CLEAN_FILES, sh => <<~"SH", %{ $boxes->{$name}{files} // {} });
			#!/bin/sh
			[ -f environment ] && . ./environment
			sed -uE 's# /(proc|sys)/# \\1/#g' | PATH=\$HOME/bin $sh
			SH

		$self->put($name, $_, $files{$_}) for grep { defined $files{$_} } keys %files;
	}
	return $self;
}

# Create or replace a file of a box.
sub put
{
	my ($self, $name, $path, $content) = @_;

	_write($self->home($name) . "/$path", $content);
	return;
}

sub _write
{
	my ($path, $content) = @_;

	make_path(dirname($path));
	append_to_file("$path.new", $content);
	chmod 0700, "$path.new" if $content =~ /\A#!/;
	rename "$path.new", $path or die "could not write $path: $!";
	return;
}

1;
