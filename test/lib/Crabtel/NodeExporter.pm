# Debian's node_exporter: new(collectors => [qw(cpu loadavg)], flags => [...]).
package Crabtel::NodeExporter;

use strict;
use warnings;

use parent 'Crabtel::PeerServer';

sub ready_path { return q{/}; }

sub command
{
	my ($self) = @_;

	return (
		'prometheus-node-exporter',
		"--web.listen-address=127.0.0.1:$self->{port}",
		@{ $self->{flags} // [] },
		'--collector.disable-defaults',
		map { "--collector.$_" } @{ $self->{collectors} });
}

1;
