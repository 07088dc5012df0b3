# A forkd audit log in a folder of its own, which counts what is written to it.
#
# Its name is the sandbox_id of its lines, and their "bytes" number them.
package Crabtel::AuditFile;

use strict;
use warnings;

use Cwd                     qw(abs_path);
use Exporter                qw(import);
use PostgreSQL::Test::Utils qw(append_to_file system_or_bail);

our @EXPORT = qw(log_dir);

my $log_dir;

# The value for crabtel.log_dirs.
sub log_dir
{
	return $log_dir //= abs_path(PostgreSQL::Test::Utils::tempdir('logs'));
}

# Options:
#   pattern     what a source follows in the folder; audit.jsonl
#   identical   all lines are the same
#   timely      lines are dated when they are made, and not all alike
sub new
{
	my ($class, $name, %options) = @_;
	my $self = bless { name => $name, count => 0, pattern => 'audit.jsonl', %options }, $class;

	mkdir $self->folder or die "could not make a folder for $name: $!";
	return $self;
}

sub name     { my ($self) = @_; return $self->{name}; }
sub count    { my ($self) = @_; return $self->{count}; }
sub folder   { my ($self) = @_; return log_dir() . "/$self->{name}"; }
sub location { my ($self) = @_; return $self->path($self->{pattern}); }

sub path
{
	my ($self, $file) = @_;

	return $self->folder . '/' . ($file // 'audit.jsonl');
}

# How many rows there should be, and how many different ones.
sub expected
{
	my ($self) = @_;

	return "$self->{count} rows, " . ($self->{identical} ? 1 : $self->{count}) . ' distinct';
}

# The next lines, all of one length, for the caller to write.
sub lines
{
	my ($self, $count, $detail) = @_;
	my $format = qq({"sandbox_id":"%s","op":"exec","unix":%d,"bytes":%7d,"detail":"%s"}\n);
	my $first = $self->{count} + 1;
	my $unix = $self->{timely} ? time : $^T;

	$self->{count} += $count;
	return join q{}, map {
		sprintf $format, $self->{name}, $unix, $self->{identical} ? 1 : $_, $detail // 'cmd=make'
	} $first .. $self->{count};
}

sub append
{
	my ($self, $bytes, $file) = @_;

	append_to_file($self->path($file), $bytes);
	return $self;
}

sub add
{
	my ($self, $count, $file) = @_;

	return $self->append($self->lines($count), $file);
}

# Replace the content, and keep the inode.
sub overwrite
{
	my ($self, $bytes) = @_;

	truncate $self->path, 0 or die "could not truncate: $!";
	return $self->append($bytes);
}

sub remove
{
	my ($self, $file) = @_;

	unlink $self->path($file) or die "could not delete: $!";
	return $self;
}

# Run the real logrotate with these directives.
sub rotate
{
	my ($self, @directives) = @_;
	my $config = $self->path('logrotate.conf');

	unlink $config;
	append_to_file($config, join "\n", $self->path . ' {', 'rotate 9', @directives, "}\n");
	chmod 0600, $config or die "could not protect $config: $!";
	system_or_bail(qw(/usr/sbin/logrotate --force --state /dev/null), $config);
	return $self;
}

1;
