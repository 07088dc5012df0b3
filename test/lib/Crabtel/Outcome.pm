# Tests on how a lease fares.  Each waits for its outcome, so a passing hiccup fails none.
package Crabtel::Outcome;

use strict;
use warnings;

use Crabtel::Wait;
use Exporter qw(import);
use Test::More;

our @EXPORT = qw(fails_with is_sampled release_all);

# The lease comes to have a sample and no error; with $count, that many new samples first.
sub is_sampled
{
	my ($node, $id, $name, $count) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	my $sampled = eval {
		$node->wait_for_samples($id, $count) if $count;
		$node->wait_for(
			q{SELECT captured_at IS NOT NULL AND last_error IS NULL
			  FROM crabtel.lease_status WHERE id = :'id'},
			id => $id);
	};
	return ok($sampled, $name) || diag($@);
}

# The lease comes to show "last_error_code: last_error" that matches $pattern.
sub fails_with
{
	my ($node, $id, $pattern, $name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $sql = q{SELECT last_error_code || ': ' || last_error
		FROM crabtel.lease_status WHERE id = :'id'};
	my $error;

	my $seen = eval {
		wait_until("an error of $id", sub { ($error = $node->query($sql, id => $id)) =~ $pattern });
	};
	return like($error, $pattern, $name) || diag($@);
}

# End all leases, so that they cost nothing during later tests.
sub release_all
{
	my ($node) = @_;

	$node->query(q{UPDATE crabtel.leases SET state = 'released'});
	return;
}

1;
