# A Mitos cluster as it is by default: a list of Sandbox objects, each sandbox in a pod that meters only itself.
#
#   my $mitos = Crabtel::FakeMitos->new;
#   my $pod = $mitos->add_claim('agent', unique => 10);
#   my @pods = $mitos->add_fork('try', 'agent', 2);
#   $mitos->publish;
package Crabtel::FakeMitos;

use strict;
use warnings;

use Crabtel::FakePlatform;

sub new
{
	my ($class) = @_;

	return bless { api => Crabtel::FakePlatform->new, objects => {} }, $class;
}

sub api { my ($self) = @_; return $self->{api}; }
sub url { my ($self) = @_; return $self->{api}->url; }

# The range in which the pods are.
sub networks { return ['127.0.0.2/32']; }

# One item of a report.  A pod names no template.  %figures may have unique, shared, egress and template.
sub meter
{
	my ($id, %figures) = @_;

	return {
		ID => $id,
		Template => $figures{template} // q{},
		MemoryUnique => $figures{unique} // 1,
		MemoryShared => $figures{shared} // 100,
		DiskUnique => 0,
		DiskShared => 4096,
		EgressBytes => $figures{egress} // 0,
		GPUCount => 0,
		GPUSeconds => 0
	};
}

sub _start_pod
{
	my ($id, %figures) = @_;
	my $pod = Crabtel::FakePlatform->new(address => '127.0.0.2');

	$pod->answer('/v1/metering', { Sandboxes => [ meter($id, %figures) ], Templates => undef });
	return $pod;
}

# A Ready object whose sandbox, "$name-husk", is said to be at $endpoint.
sub list_claim
{
	my ($self, $name, $endpoint) = @_;

	$self->{objects}{$name} = {
		metadata => { name => $name, namespace => 'team' },
		spec => { source => { poolRef => { name => 'python' } } },
		status =>
		  { phase => 'Ready', node => 'node-1', endpoint => $endpoint, sandboxID => "$name-husk" }
	};
	return;
}

# Returns its pod.
sub add_claim
{
	my ($self, $name, %figures) = @_;
	my $pod = _start_pod("$name-husk", %figures);

	$self->list_claim($name, $pod->endpoint);
	return $pod;
}

# A fork has no sandbox or endpoint of its own.  Returns the pods of its children.
sub add_fork
{
	my ($self, $name, $source, $count, %figures) = @_;
	my @names = map { "$name-fork-$_" } 0 .. $count - 1;
	my %pods = map { $_ => _start_pod($_, %figures) } @names;
	my @children =
	  map { { name => $_, sandboxID => $_, phase => 'Ready', endpoint => $pods{$_}->endpoint } }
	  @names;

	$self->{objects}{$name} = {
		metadata => { name => $name, namespace => 'team' },
		spec => { source => { fromSandbox => { name => $source } }, replicas => $count },
		status => { phase => 'Ready', readyReplicas => $count, children => \@children }
	};
	return @pods{@names};
}

sub remove
{
	my ($self, @names) = @_;

	delete @{ $self->{objects} }{@names};
	return;
}

# Have the API list the objects as they are now.
sub publish
{
	my ($self) = @_;
	my $objects = $self->{objects};

	return $self->{api}
	  ->answer('/apis/mitos.run/v1/sandboxes', { items => [ @{$objects}{ sort keys %$objects } ] });
}

1;
