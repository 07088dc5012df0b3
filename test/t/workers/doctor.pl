# doctor() names what is wrong with each broken set-up, and how to mend it.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $node = Crabtel::Cluster->new('main');

# Wait until a failed check, as "item|detail|hint", matches.
sub finds
{
	my ($pattern, $name, $role) = @_;
	my $sql =
		'SET ROLE '
	  . ($role // 'NONE')
	  . '; SELECT item, detail, hint FROM crabtel.doctor() WHERE NOT ok';
	my $found;

	wait_until(sub { "$name, in:\n$found" }, sub { ($found = $node->query($sql)) =~ $pattern });
	return pass $name;
}

sub is_content
{
	my ($name) = @_;

	return finds(qr/\A\z/, $name);
}

sub restart_with
{
	my ($line) = @_;

	$node->append_conf('postgresql.conf', $line);
	$node->restart;
	return;
}

$node->configure(shared_preload_libraries => q{}, max_logical_replication_workers => 0);
$node->start;
my ($status, undef, $warning) = $node->psql('postgres', 'CREATE EXTENSION crabtel');
is $status, 0, 'CREATE EXTENSION works without the preload';
like $warning, qr/WARNING:.*shared_preload_libraries/, 'and says what is missing';
finds(qr/^preload\|.*\|Add crabtel to shared_preload_libraries/m, 'no preload');

restart_with("shared_preload_libraries = 'crabtel'\nmax_worker_processes = 2");
finds(
	qr/\Akeeper worker\|crabtel keeper: .*max_worker_processes is 2\|Raise max_worker_processes.*\z/,
	'too few worker processes');

restart_with('max_worker_processes = 8');
$node->add_lease('box', $sshd);
$node->wait_for_samples('box');
is_content('a sound set-up');

change_setting($node, 'crabtel.database', 'missing');
finds(qr/^database\|.*"missing"\|Set crabtel.database to 'postgres'/m, 'the wrong database');
finds(qr/^sampler worker\|.*no database\|Create the/m, 'a database that is not there');
change_setting($node, 'crabtel.database', 'template1');
finds(qr/^sampler worker\|.*no extension\|Create the extension/m, 'one without the extension');
change_setting($node, 'crabtel.database', 'postgres');

my $set_version = q{UPDATE pg_extension SET extversion = %s WHERE extname = 'crabtel'};
$node->query(sprintf $set_version, q{'old-' || extversion});
finds(qr/^sampler worker\|.*wrong version\|.*ALTER EXTENSION crabtel UPDATE/m, 'an old extension');
$node->query(sprintf $set_version, 'substr(extversion, 5)');

change_setting($node, 'crabtel.secret_dirs', q{});
finds(qr/^crabtel.secret_dirs\|no folder is listed.*\|Set crabtel.secret_dirs/m, 'no secret_dirs');
change_setting($node, 'crabtel.secret_dirs', secret_dir() . '/missing');
finds(qr{^crabtel.secret_dirs\|.*/missing: .*\|Create the folder}m, 'a folder that is not there');
change_setting($node, 'crabtel.secret_dirs', secret_dir());

change_setting($node, 'autovacuum', 'off');
finds(qr/^autovacuum\|.*\|Turn autovacuum on/m, 'autovacuum is off');
change_setting($node, 'autovacuum', 'on');

$node->add_lease('keyless', $sshd, ssh_key_path => secret_dir() . '/missing');
finds(qr/^leases\|2 to sample over SSH, 1 failing\|.*\nlease keyless\|.*key/m, 'a failing lease');

$node->query('CREATE ROLE outsider IN ROLE crabtel_reader');
finds(
	qr/\Aworkspaces\|role outsider has no workspace.*grant_workspace.*\z/,
	'a role without a workspace, who learns nothing of the leases',
	'outsider');
$node->query(q{DELETE FROM crabtel.leases WHERE id = 'keyless'});

my $commit = open_transaction($node, 'LOCK crabtel.lease_samples IN SHARE MODE');
finds(qr/^sampler worker\|.*error while storing samples.*lock timeout/m, 'a locked table');
$commit->();

is_content('all is mended');

done_testing;
