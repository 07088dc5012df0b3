# Waiting for a condition, which is how tests stay indifferent to the machine's speed.
package Crabtel::Wait;

use strict;
use warnings;

use Carp                    qw(croak);
use Exporter                qw(import);
use List::Util              qw(min);
use PostgreSQL::Test::Utils ();
use Time::HiRes             qw(sleep time);

our @EXPORT = qw(wait_until);

# Call $condition until it returns something true, and return that.  Dies after
# PG_TEST_TIMEOUT_DEFAULT seconds, naming $what: a string, or a sub that makes one.
sub wait_until
{
	my ($what, $condition) = @_;
	my $deadline = time + $PostgreSQL::Test::Utils::timeout_default;
	my $pause = 0.02;

	while (time < $deadline)
	{
		my $result = $condition->();
		return $result if $result;
		sleep $pause;
		$pause = min(1.5 * $pause, 0.15);
	}
	croak 'timed out waiting for ', ref $what ? $what->() : $what;
}

1;
