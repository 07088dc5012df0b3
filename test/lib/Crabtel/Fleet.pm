# Many leases at once.
package Crabtel::Fleet;

use strict;
use warnings;

use Exporter qw(import);

our @EXPORT = qw(add_leases fill_rings wait_for_fleet);

# Insert leases $name-1 to $name-$count on $server.  %columns win.
sub add_leases
{
	my ($node, $name, $count, $server, %columns) = @_;

	%columns = ($server->lease_columns, %columns);
	my @names = sort keys %columns;
	my $insert = sprintf q{INSERT INTO crabtel.leases (id, %s)
		SELECT :'name' || '-' || number, %s FROM generate_series(1, :count) AS number},
	  join(', ', @names), join(', ', map { ":'$_'" } @names);

	$node->query($insert, %columns, name => $name, count => $count);
	return;
}

# Fill every ring with old samples, laid out as after hours of sampling, so that each new
# sample has to push one out.
sub fill_rings
{
	my ($node) = @_;

	$node->query(
		q{INSERT INTO crabtel.lease_samples (lease_id, captured_at, source, load1)
		  SELECT id, now() - interval '1 h' - age * interval '15 s', 'filler', 1
		  FROM generate_series(1, current_setting('crabtel.ring_size')::integer) AS age,
			crabtel.leases
		  ORDER BY age DESC;
		  VACUUM ANALYZE});
	return;
}

# Wait until the sampler has stored a sample of every lease that add_leases() gave this name.
sub wait_for_fleet
{
	my ($node, $name) = @_;

	$node->wait_for(
		q{SELECT every(coalesce(source LIKE 'ssh-%', false))
		  FROM crabtel.lease_status WHERE id LIKE :'name' || '-%'},
		name => $name);
	return;
}

1;
