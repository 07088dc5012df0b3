# A file system that a test can fill: a tmpfs, mounted without privileges in the user and mount
# namespaces of a process that does nothing else.  Others reach it through that one's /proc/PID/root.
package Crabtel::SmallDisk;

use strict;
use warnings;

use Carp                    qw(croak);
use Cwd                     qw(abs_path);
use IPC::Open3              qw(open3);
use PostgreSQL::Test::Utils qw(system_or_bail);

sub new
{
	my ($class, $megabytes) = @_;
	my $folder = abs_path(PostgreSQL::Test::Utils::tempdir('disk'));

	# The holder outlives the test's END blocks, which stop the server, and goes with the test.
	my $pid = open3(
		my $input,
		my $output,
		undef,
		qw(setpriv --pdeathsig KILL unshare --map-root-user --mount sh -ec),
		'mount -t tmpfs -o "size=$1m" disk "$0"; echo mounted; exec sleep infinity',
		$folder,
		$megabytes);
	my $answer = readline($output) // q{};

	croak "could not mount a tmpfs in a user namespace: $answer" if $answer ne "mounted\n";
	return bless { path => "/proc/$pid/root$folder" }, $class;
}

# Move a folder onto the disk, and leave a link in its place.
sub take
{
	my ($self, $folder) = @_;

	system_or_bail('mv', $folder, "$self->{path}/content");
	symlink "$self->{path}/content", $folder or croak "could not link $folder: $!";
	return $self;
}

# Use up all the room there is now.
sub fill
{
	my ($self) = @_;
	my $block = "\0" x (1 << 20);

	open my $ballast, '>>', "$self->{path}/ballast" or croak "could not open the ballast: $!";
	1 while syswrite $ballast, $block;
	croak "could not fill the disk: $!" if !$!{ENOSPC};
	close $ballast;
	return;
}

sub make_room
{
	my ($self) = @_;

	unlink "$self->{path}/ballast";
	return;
}

1;
