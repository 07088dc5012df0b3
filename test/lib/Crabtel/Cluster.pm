# A PostgreSQL::Test::Cluster with crabtel at work in it.
#
# The methods that take SQL also take values, which the SQL names as psql variables:
#   $node->query(q{SELECT crabtel.status_line(:'lease')}, lease => 'box')
package Crabtel::Cluster;

use strict;
use warnings;

use parent 'PostgreSQL::Test::Cluster';

use Crabtel::Keys;
use Crabtel::Session;
use Crabtel::Wait;

# What DISCARD ALL does not undo, and what only a new session is sure to see.
my $NEEDS_OWN_SESSION = qr/\\|\bALTER\s+(?:DATABASE|ROLE|USER)\b|pg_reload_conf/i;

# A started cluster that has the extension.  Takes what configure() takes.
sub launch
{
	my ($class, $name, %settings) = @_;
	my $self = $class->new($name);

	$self->configure(%settings);
	$self->start;
	$self->query('CREATE EXTENSION crabtel');
	return $self;
}

# Create the cluster, ready to start and to have a standby.  %settings win over ours.
sub configure
{
	my ($self, %settings) = @_;

	%settings = (
		shared_preload_libraries => 'crabtel',
		'crabtel.secret_dirs' => secret_dir(),
		'crabtel.sample_interval' => '200ms',
		'crabtel.maintenance_interval' => 0,
		'crabtel.alert_interval' => 0,
		log_statement => 'none',
		wal_level => 'replica',
		max_wal_senders => 4,
		%settings);
	local $ENV{PATH} = "$ENV{TESTDIR}/test/lib/template:$ENV{PATH}";
	$self->init(extra => [qw(--encoding=UTF8 --no-locale)]);
	$self->append_conf('postgresql.conf', "$_ = '$settings{$_}'") for sort keys %settings;
	return;
}

# Run SQL in the workers' database, as in a new session, and return its output.  Dies on an error.
sub query
{
	my ($self, $sql, %values) = @_;

	if ($sql =~ $NEEDS_OWN_SESSION)
	{
		$self->disconnect;
		return $self->safe_psql('postgres', $sql,
			extra_params => [ map { "--set=$_=$values{$_}" } keys %values ]);
	}
	$self->disconnect if $self->{session} && !$self->{session}->is_usable;
	$self->{session} //= Crabtel::Session->new($self->connstr('postgres'));
	return $self->{session}->query($sql, %values);
}

# Close the connection that query() keeps.
sub disconnect
{
	my ($self) = @_;

	delete $self->{session};
	return;
}

sub kill9   { my ($self, @rest) = @_; $self->disconnect; return $self->SUPER::kill9(@rest); }
sub reload  { my ($self, @rest) = @_; $self->disconnect; return $self->SUPER::reload(@rest); }
sub restart { my ($self, @rest) = @_; $self->disconnect; return $self->SUPER::restart(@rest); }
sub stop    { my ($self, @rest) = @_; $self->disconnect; return $self->SUPER::stop(@rest); }

# Wait until a query returns something other than no row, NULL or false; return that.
sub wait_for
{
	my ($self, $sql, %values) = @_;
	my $result;

	wait_until(sub { "$sql\n" . $self->_lease_errors },
		sub { ($result = $self->query($sql, %values)) !~ /\Af?\z/ });
	return $result;
}

# Insert a lease on $server, which may be undef.  %columns win; undef drops a column.
sub add_lease
{
	my ($self, $id, $server, %columns) = @_;

	%columns = (id => $id, $server ? $server->lease_columns : (), %columns);
	my @names = grep { defined $columns{$_} } sort keys %columns;
	my $insert = sprintf 'INSERT INTO crabtel.leases (%s) VALUES (%s)', join(', ', @names),
	  join(', ', map { ":'$_'" } @names);

	$self->query($insert, map { $_ => $columns{$_} } @names);
	return;
}

# Wait until a lease has $count samples (1) that were captured after this call.
sub wait_for_samples
{
	my ($self, $id, $count) = @_;

	$self->wait_for(
		q{SELECT count(*) >= :count FROM crabtel.lease_samples
		  WHERE lease_id = :'id' AND captured_at > :'since'},
		id => $id,
		count => $count // 1,
		since => $self->query('SELECT now()'));
	return;
}

# Wait until a lease has failed; return its last_error.
sub wait_for_error
{
	my ($self, $id) = @_;

	return $self->wait_for(q{SELECT last_error FROM crabtel.lease_status WHERE id = :'id'},
		id => $id);
}

# Wait until a worker, such as 'sampler', is there; return its pid.
sub worker_pid
{
	my ($self, $name) = @_;

	return $self->wait_for(q{SELECT pid FROM pg_stat_activity WHERE backend_type = :'type'},
		type => "crabtel $name");
}

# Most waits that time out are explained by a lease's error.
sub _lease_errors
{
	my ($self) = @_;
	my (undef, $errors) = $self->psql('postgres',
		'SELECT id, last_error FROM crabtel.lease_status WHERE last_error IS NOT NULL LIMIT 10');

	return $errors;
}

1;
