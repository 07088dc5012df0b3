# A Crabtel::FakePlatform that lists leases as a Crabbox coordinator does.
#
#   my $coordinator = Crabtel::FakeCrabbox->new(owner => 'ann');
#   $coordinator->keep_leases({ id => 'cbx_1', owner => 'ann', state => 'active' });
#
# It filters by the query, takes the newest up to the limit, and only then leaves out the leases
# that are not the caller's.  So a short answer may be incomplete.
package Crabtel::FakeCrabbox;

use strict;
use warnings;

use parent 'Crabtel::FakePlatform';

use Carp       qw(croak);
use List::Util qw(head min);
use PostgreSQL::Test::Utils;
use Storable qw(retrieve store);

# "owner" is whom the token stands for.
sub new
{
	my ($class, %options) = @_;
	my $file = PostgreSQL::Test::Utils::tempdir('crabbox') . '/leases';
	my $self = $class->SUPER::new(
		lease_file => $file,
		respond => sub { _list_leases($file, $options{owner}, @_) });

	$self->keep_leases;
	$self->answer('/v1/runs', { runs => [] });
	return $self;
}

# From now on, these are the leases of all owners, newest first.
sub keep_leases
{
	my ($self, @leases) = @_;

	store(\@leases, "$self->{lease_file}.new");
	rename "$self->{lease_file}.new", $self->{lease_file}
	  or croak "could not replace the leases: $!";
	return;
}

sub _list_leases
{
	my ($file, $caller, $request) = @_;
	my %query = $request->{target} =~ /[?&](\w+)=([^&]*)/g;
	my @leases = @{ retrieve($file) };

	return if $request->{path} ne '/v1/leases';
	for my $key (grep { $query{$_} } qw(state owner))
	{
		@leases = grep { $_->{$key} eq $query{$key} } @leases;
	}
	@leases = head(min($query{limit} // 100, 500), @leases);
	return { leases => [ grep { $_->{owner} eq $caller } @leases ] };
}

1;
