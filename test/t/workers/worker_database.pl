# The workers follow their database and the extension as these come, go and change.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $silent = Crabtel::SilentListener->new;

# The extension in "postgres" shows the workers, wherever they are.
my $node =
  Crabtel::Cluster->launch('main', 'crabtel.database' => 'home', 'crabtel.sample_timeout' => '1h');

sub starts
{
	return $node->query('SELECT sum(starts) FROM crabtel.workers');
}

sub add_lease_at_home
{
	my ($id, $server) = @_;
	my %columns = (id => $id, $server->lease_columns);

	$node->safe_psql(
		'home',
		sprintf 'INSERT INTO crabtel.leases (%s) VALUES (%s)',
		join(', ', keys %columns),
		join(', ', map { "'$_'" } values %columns));
	return;
}

sub samples_at_home
{
	add_lease_at_home('box', $sshd);
	return $node->poll_query_until('home', 'SELECT count(*) > 0 FROM crabtel.lease_samples');
}

sub idles_quietly
{
	my ($state) = @_;

	wait_for_workers($node, $state);
	my ($starts, $lines) = (starts(), scalar log_lines($node, qr/crabtel|FATAL/));
	wait_for_heartbeats($node);
	is starts(), $starts, "$state: no restart loop";
	is scalar log_lines($node, qr/crabtel|FATAL/), $lines, "$state: nothing more is logged";
	return;
}

idles_quietly('no database');
$node->query('CREATE DATABASE home');
idles_quietly('no extension');
$node->safe_psql('home', 'CREATE EXTENSION crabtel');
ok samples_at_home(), 'a database and an extension created later are noticed';

subtest 'the extension is dropped mid-request' => sub {
	my $starts = starts();

	add_lease_at_home('silent', $silent);
	wait_until('a connection to the silent peer', sub { $silent->connection_count });
	$node->safe_psql('home', 'DROP EXTENSION crabtel');
	idles_quietly('no extension');
	ok wait_until('the session to close', sub { !descendants($sshd->pid) }), 'the box is let go';

	$node->safe_psql('home', 'CREATE EXTENSION crabtel');
	ok samples_at_home(), 'a new extension is used';
	$node->safe_psql('home', 'BEGIN; DROP EXTENSION crabtel; CREATE EXTENSION crabtel; COMMIT');
	ok samples_at_home(), 'so is one that takes its place at once';
	is starts(), $starts, 'no worker restarts';
};

subtest 'the installed SQL is of another version' => sub {
	my $set_version = q{UPDATE pg_extension SET extversion = %s WHERE extname = 'crabtel'};

	$node->safe_psql('home', sprintf $set_version, q{'old-' || extversion});
	idles_quietly('wrong version');
	is scalar log_lines($node, qr/crabtel sampler is waiting/), 1, 'the log says so once';
	$node->safe_psql('home', sprintf $set_version, 'substr(extversion, 5)');
	$node->safe_psql('home', 'DELETE FROM crabtel.leases');
	ok samples_at_home(), 'sampling resumes once the versions agree';
};

subtest 'the database is dropped' => sub {

	# The server gives sessions five seconds to leave, which a loaded machine may overrun.
	ok wait_until('DROP DATABASE', sub { $node->psql('postgres', 'DROP DATABASE home') == 0 }),
	  'the workers make way without FORCE';
	idles_quietly('no database');
};

subtest 'crabtel.database changes by reload' => sub {
	$node->add_lease('box', $sshd);
	change_setting($node, 'crabtel.database', 'postgres');
	$node->wait_for_samples('box');
	pass 'waiting workers move';

	change_setting($node, 'crabtel.database', 'template1');
	wait_for_workers($node, 'no extension');
	is $node->query(
		q{SELECT DISTINCT datname FROM pg_stat_activity WHERE backend_type LIKE 'crabtel %'}),
	  'template1', 'running workers move';
};

is scalar log_lines($node, qr/by signal|PANIC/), 0, 'nothing crashed';

done_testing;
