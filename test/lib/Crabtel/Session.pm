# A psql that is kept between queries, since starting one costs more than most queries do.
#
# It is reset after each query, and ends at the first error.
package Crabtel::Session;

use strict;
use warnings;

use Carp qw(croak);
use File::Temp;
use IPC::Open3              qw(open3);
use POSIX                   ();
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);

my $END_MARK = 'end of output 5c1d9e07';

sub new
{
	my ($class, $connstr) = @_;
	my $self = bless { parent => $$, settings => _settings() }, $class;

	$self->{$_} = File::Temp->new for qw(script errors);
	open my $errors, '>>', $self->{errors} or croak "could not open a file for errors: $!";
	$self->{pid} = open3($self->{input}, $self->{output}, '>&' . fileno $errors, q{-});
	_become_psql($connstr) if $self->{pid} == 0;
	close $errors;
	return $self;
}

# IPC::Run's pipes are inherited, and whatever reads one would never see its end.
sub _become_psql
{
	my ($connstr) = @_;

	POSIX::close($_) for grep { $_ > 2 } map { m{(\d+)\z} } glob '/proc/self/fd/*';
	exec qw(psql -XAtq --set=ON_ERROR_STOP=1 --file=-), "--dbname=$connstr" or POSIX::_exit(1);
}

# Is it still connected, and with the settings that a new psql would have?
sub is_usable
{
	my ($self) = @_;

	return $self->{settings} eq _settings() && defined $self->_exchange('SELECT WHERE false;');
}

# Run SQL with psql variables, and return its output.  Dies on an error.
sub query
{
	my ($self, $sql, %values) = @_;
	my @assignments = map { "\\set $_ " . _quoted($values{$_}) } keys %values;

	# From a file, so that an unfinished statement cannot swallow the end mark.
	truncate $self->{script}, 0 or croak "could not empty the script: $!";
	append_to_file($self->{script}->filename, _bytes($sql));

	my $output = $self->_exchange(@assignments, '\include ' . _quoted($self->{script}->filename));
	my $errors = slurp_file($self->{errors}->filename);

	croak "error running SQL: '$errors'\nwith sql '$sql'" if !defined $output;
	print "#### Begin standard error\n$errors#### End standard error\n" if length $errors;
	truncate $self->{errors}, 0 or croak "could not empty the errors: $!";

	$self->_exchange('DISCARD ALL;', map { "\\unset $_" } keys %values);
	chomp $output;
	return $output;
}

# Send lines, and return what they print; undef if psql has ended.
sub _exchange
{
	my ($self, @lines) = @_;
	local $SIG{PIPE} = 'IGNORE';
	local $/ = "$END_MARK\n";

	syswrite $self->{input}, join "\n", @lines, "\\echo $END_MARK\n";
	my $output = readline($self->{output}) // q{};
	return chomp $output ? $output : undef;
}

sub _settings
{
	return join "\0", map { "$_=$ENV{$_}" } sort grep { /^PG/ } keys %ENV;
}

sub _bytes
{
	my ($text) = @_;

	utf8::encode($text) if utf8::is_utf8($text);
	return $text;
}

sub _quoted
{
	my ($text) = @_;

	return q{'} . _bytes($text) =~ s/([^\w ])/sprintf '\\%03o', ord $1/gaer . q{'};
}

# A fork of the test may hold the pipe open, so closing it would not end psql.
sub DESTROY
{
	my ($self) = @_;
	local ($?, $!);    ## no critic (RequireInitializationForLocalVars)

	return if $$ != $self->{parent} || !$self->{pid};
	kill 'TERM', $self->{pid};
	waitpid $self->{pid}, 0;
	return;
}

1;
