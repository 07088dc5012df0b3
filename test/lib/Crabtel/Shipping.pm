# Registering a warehouse, and comparing what it holds with what the nodes hold.
package Crabtel::Shipping;

use strict;
use warnings;

use Crabtel::Wait;
use Exporter qw(import);

our @EXPORT = qw(register_warehouse totals_of wait_for_failure wait_for_shipping);

# What is added up in each store, in words that both kinds of database take.
my %FIGURES = (
	sandbox_metrics => 'mem_bytes',
	sandbox_events => 'length(type)',
	boot_events => 'boot_ms',
	audit_log => 'bytes',
	http_requests => 'status');

# In place of the one that is there.
sub register_warehouse
{
	my ($node, %columns) = @_;

	%columns = (ship_interval => '10 ms', %columns);
	my @names = sort keys %columns;
	my $insert = sprintf 'INSERT INTO crabtel.warehouse (%s) VALUES (%s)', join(', ', @names),
	  join(', ', map { ":'$_'" } @names);

	return $node->query("DELETE FROM crabtel.warehouse; $insert", %columns);
}

sub wait_for_shipping
{
	my @nodes = @_;
	my $behind = q{SELECT * FROM crabtel.warehouse_status WHERE state <> 'caught up'};

	for my $node (@nodes)
	{
		wait_until(sub { "shipping\n" . $node->query($behind) }, sub { !$node->query($behind) });
	}
	return;
}

# Returns the code and the message.
sub wait_for_failure
{
	my ($node) = @_;

	return $node->wait_for(
		q{SELECT DISTINCT last_error_code || ': ' || last_error FROM crabtel.warehouse_status});
}

# For each store, the count of its rows and the sum of a figure, over nodes or in a ClickHouse.
# There it is without FINAL, so a row that was sent twice shows until it is merged away.
sub totals_of
{
	my @servers = @_;
	my $sql = join ' UNION ALL ',
	  map { "SELECT '$_', count(*), sum(coalesce($FIGURES{$_}, 0) * 1.0) FROM crabtel.$_" }
	  keys %FIGURES;
	my %totals;

	for my $line (map { split /\n/, $_->query($sql) } @servers)
	{
		my ($store, $count, $sum) = split /[|\t]/, $line;

		$totals{$store}{count} += $count;
		$totals{$store}{sum}   += $sum || 0;
	}
	return \%totals;
}

1;
