# A cluster that follows each Crabtel::AuditFile by several routes at once.
#
# A route is "local", or a lease.  It has a workspace of its name, and a source named
# "route/log" for each log.
package Crabtel::Follower;

use strict;
use warnings;

use parent 'Crabtel::Cluster';

use Crabtel::AuditFile;
use Crabtel::Operator;
use Crabtel::Sshd;
use Crabtel::Wait;
use Cwd qw(abs_path);
use Test::More;

sub launch
{
	my ($class, $name, %settings) = @_;
	my $self = $class->SUPER::launch(
		$name,
		'crabtel.log_dirs' => log_dir(),
		'crabtel.sample_interval' => '1h',
		%settings);

	$self->{routes} = ['local'];
	return $self;
}

# Add a route through a new SSH server.  With $busybox, that has no other tools.
# Returns the server and the folder that is first on its PATH.
sub add_route
{
	my ($self, $route, $busybox) = @_;
	my $tools = abs_path(PostgreSQL::Test::Utils::tempdir('tools'));
	my $path = $busybox ? $tools : "$tools:/usr/bin:/bin";
	my $sshd = Crabtel::Sshd->new(config => "SetEnv PATH=$path\nMaxStartups 100");

	symlink '/bin/busybox', "$tools/$_"
	  or die "symlink: $!"
	  for $busybox ? qw(sh stat tail head) : ();
	$self->add_lease($route, $sshd, workspace_id => $route);
	push @{ $self->{routes} }, $route;
	return ($sshd, $tools);
}

sub follow
{
	my ($self, @logs) = @_;

	$self->query(
		q{INSERT INTO crabtel.sources (name, kind, location, via_lease, workspace_id)
		  SELECT route || '/' || log, 'forkd_audit', location, nullif(route, 'local'), route
		  FROM string_to_table(:'routes', ',') AS route,
			unnest(string_to_array(:'logs', ','), string_to_array(:'locations', ','))
				AS given (log, location)},
		routes => join(',', @{ $self->{routes} }),
		logs => join(',', map { $_->name } @logs),
		locations => join(',', map { $_->location } @logs));
	return;
}

# Every route comes to have each line of the logs once.
sub has_all
{
	my ($self, $name, @logs) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	return $self->_comes_to(
		$name,
		q{SELECT workspace_id || '/' || sandbox_id,
			format('%s rows, %s distinct', count(*), count(DISTINCT bytes))
		  FROM crabtel.audit_log GROUP BY workspace_id, sandbox_id},
		map { $self->_by_source($_, $_->expected) } @logs);
}

# On every route, an expression over source_status comes to have a value.
sub has_status
{
	my ($self, $name, $expression, $value, @logs) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	return $self->_comes_to(
		$name,
		"SELECT name, $expression FROM crabtel.source_status",
		map { $self->_by_source($_, $value) } @logs);
}

# Outlast the time in which the ingester takes up a rotated file, or gives up a missing one.
sub wait_for_verdicts
{
	my ($self) = @_;

	wait_for_heartbeats($self) for 1 .. 2;
	return;
}

sub _by_source
{
	my ($self, $log, $value) = @_;

	return map { ("$_/" . $log->name => $value) } @{ $self->{routes} };
}

sub _comes_to
{
	my ($self, $name, $sql, %expected) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my @wrong;

	my $is_reached = sub {
		my %found = map { split /\|/, $_, 2 } split /\n/, $self->query($sql);

		@wrong = map { "$_: " . ($found{$_} // 'nothing') . ", not $expected{$_}\n" }
		  grep { ($found{$_} // q{}) ne $expected{$_} } sort keys %expected;
		return !@wrong;
	};
	my $reached = eval { wait_until($name, $is_reached) };

	return ok($reached, $name)
	  || diag(
		$@, @wrong,
		$self->query(
			'SELECT name, state, last_error FROM crabtel.source_status WHERE last_error > $$$$'));
}

1;
