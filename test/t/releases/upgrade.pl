# pg_upgrade works with the library preloaded on both sides.  The old server is the one that is
# staged in $CRABTEL_OLD_POSTGRES, or else of the same version as the new.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Contents;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Sshd;
use Cwd;
use PostgreSQL::Test::Utils;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $old = Crabtel::Cluster->new('old', install_path => $ENV{CRABTEL_OLD_POSTGRES});
my $new = Crabtel::Portal->new('new');

# From 17 on, ALL on a table includes MAINTAIN.
sub without_maintain
{
	my ($contents) = @_;

	s{=arwdDxt\Km/}{/} for @{ $contents->{grants} };
	return $contents;
}

$old->configure('crabtel.log_dirs' => log_dir());
$old->start;
$old->query('CREATE EXTENSION crabtel');
add_contents($old, $sshd);
my $expected = without_maintain(contents_of($old));
$old->stop;
$new->configure('crabtel.log_dirs' => log_dir(), 'crabtel.maintenance_interval' => '250ms');

# pg_upgrade writes into the current folder.
my $logins = $sshd->login_count;
my $checkout = getcwd;
chdir PostgreSQL::Test::Utils::tempdir() or die "no folder: $!";
command_ok(
	[
		qw(pg_upgrade --no-sync --retain),
		'--old-bindir=' . $old->config_data('--bindir'),
		'--new-bindir=' . $new->config_data('--bindir'),
		'--old-datadir=' . $old->data_dir,
		'--new-datadir=' . $new->data_dir,
		'--old-port=' . $old->port,
		'--new-port=' . $new->port,
		'--socketdir=' . $new->host
	],
	sprintf 'pg_upgrade goes from %s to %s',
	$old->pg_version,
	$new->pg_version);
chdir $checkout or die "no way back: $!";

my ($log) = glob $new->data_dir . '/pg_upgrade_output.d/*/log/pg_upgrade_server.log';
unlike slurp_file($log), qr/crabtel (?:sampler|keeper|ingester|portal)/,
  'the workers stay out of it';
is $sshd->login_count, $logins, 'nothing is sampled meanwhile';

$new->start;
$new->wait_for_samples('live');
wait_for_keeper($new, 'expire');
is_deeply without_maintain(contents_of($new)), $expected,
  'rows, history, grants and policies arrive';
wait_for_new_line($new);
is $new->query(q{SELECT count(*) = 2 * max(bytes) FROM crabtel.audit_log WHERE bytes > 0}), 't',
  'files are followed from where they were';
$new->wait_for_portal;
is $new->request(GET => '/v1/leases/one', token => member_token())->{status}, 200,
  'a token still works';
is $new->query('SELECT item FROM crabtel.doctor() WHERE NOT ok'), q{}, 'doctor() is content';

done_testing;
