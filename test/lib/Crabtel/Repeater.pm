# A process that calls a sub over and over, whatever becomes of each call, and notes what it returns.
package Crabtel::Repeater;

use strict;
use warnings;

use Crabtel::Process;
use Crabtel::Wait;
use POSIX                   qw(WNOHANG);
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);
use Time::HiRes             qw(sleep);

my @repeaters;

END
{
	local $? = 0;
	kill_family($_) for grep { defined } map { $_->pid } @repeaters;
}

# $pause is the seconds between two calls.
sub new
{
	my ($class, $pause, $step) = @_;
	my $self = bless { notes => PostgreSQL::Test::Utils::tempdir('repeater') . '/notes' }, $class;

	append_to_file($self->{notes}, q{});
	$self->{pid} = spawn_child(sub { $self->_repeat($pause, $step) });
	push @repeaters, $self;
	return $self;
}

sub pid { my ($self) = @_; return $self->{pid}; }

# All that the calls have returned so far.
sub notes
{
	my ($self) = @_;
	my @notes = slurp_file($self->{notes}) =~ /(.*)\n/g;

	return @notes;
}

# Let the call under way end.  The signal is repeated, to break any wait that it goes into.
sub finish
{
	my ($self) = @_;

	wait_until('a repeater to finish',
		sub { kill 'TERM', $self->{pid}; waitpid $self->{pid}, WNOHANG });
	delete $self->{pid};
	return;
}

sub _repeat
{
	my ($self, $pause, $step) = @_;
	my $is_finished = 0;

	local $SIG{TERM} = sub { $is_finished = 1 };
	while (!$is_finished)
	{
		append_to_file($self->{notes}, "$_\n") for eval { $step->() };
		sleep $pause;
	}
	return;
}

1;
