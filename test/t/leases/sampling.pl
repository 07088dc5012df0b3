# The sampler at its everyday work, against a real sshd on this machine.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Dropbear;
use Crabtel::Process;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use PostgreSQL::Test::Utils;
use Test::More;

# A generous timeout, so that a busy machine costs no session.
my $node = Crabtel::Cluster->launch('main', 'crabtel.sample_timeout' => '1min');
my $sshd = Crabtel::Sshd->new;

sub latest
{
	my ($lease, $columns) = @_;

	return $node->query("SELECT $columns FROM crabtel.lease_status WHERE id = :'id'", id => $lease);
}

sub wait_for_logout
{
	my ($server) = @_;

	return wait_until('the session to end', sub { !descendants($server->pid) });
}

sub uptime
{
	return int((split q{ }, slurp_file('/proc/uptime'))[0]);
}

subtest 'a lease gets the real figures of this machine' => sub {
	my $uptime_before = uptime();
	$node->add_lease('box', $sshd);
	$node->wait_for_samples('box', 2);

	my ($memory_kb) = slurp_file('/proc/meminfo') =~ /^MemTotal:\s+(\d+)/m;
	my ($disk_kb) = (run_command([qw(df -Pk /)]))[0] =~ /\n\S+\s+(\d+)/;
	my ($cpus) = run_command([qw(getconf _NPROCESSORS_ONLN)]);
	my $uptime = latest('box', 'uptime_seconds');

	# Inside a container that has limits, those are what the lease reports.
	my $relation = latest('box', 'memory_scope') eq 'host' ? '==' : '<=';
	cmp_ok(latest('box', 'memory_total_bytes'), $relation, $memory_kb * 1024, 'memory size');
	is(latest('box', "cpu_count BETWEEN 1 AND $cpus"), 't', 'CPU count');
	is(latest('box', 'disk_total_bytes'), $disk_kb * 1024, 'disk size');
	ok($uptime >= $uptime_before && $uptime <= uptime() + 1, 'uptime');
	is(latest('box', $_), 't', $_)
	  for 'memory_used_bytes BETWEEN 1 AND memory_total_bytes',
	  'disk_used_bytes BETWEEN 1 AND disk_total_bytes',
	  'cpu_pct BETWEEN 0 AND 100 * cpu_count', 'cpu_steal_pct >= 0',
	  'num_nulls(load1, load5, load15) = 0', 'last_error IS NULL';
};

subtest 'each lease keeps one session' => sub {
	$node->add_lease('second', $sshd);
	$node->query(q{UPDATE crabtel.leases SET labels = '{"team": "ci"}' WHERE id = 'box'});
	$node->wait_for_samples($_, 5) for qw(box second);
	is($sshd->login_count, 2, 'two leases, two logins, whatever happens to the labels');
};

subtest 'changes apply without a reload' => sub {
	my $sampler = $node->worker_pid('sampler');
	my ($old, $new) = (Crabtel::Sshd->new, Crabtel::Dropbear->new);

	$node->add_lease('mover', $old);
	$node->wait_for_samples('mover');
	$node->query(
		q{UPDATE crabtel.leases
		  SET ssh_port = :ssh_port, ssh_key_path = :'ssh_key_path', ssh_host_key = :'ssh_host_key'
		  WHERE id = 'mover'},
		$new->lease_columns);
	ok(wait_for_logout($old), 'a lease that moves leaves the old server');
	$node->wait_for_samples('mover');
	is($new->login_count, 1, 'and is sampled on the new one');

	$node->query(q{UPDATE crabtel.leases SET state = 'released' WHERE id = 'mover'});
	ok(wait_for_logout($new), 'a released lease logs out');

	$node->add_lease('late', $old, state => 'provisioning');
	$node->query(q{UPDATE crabtel.leases SET state = 'active' WHERE id = 'late'});
	$node->wait_for_samples('late');
	is($old->login_count, 2, 'a lease that becomes active logs in');

	$node->query(q{DELETE FROM crabtel.leases WHERE id = 'late'});
	ok(wait_for_logout($old), 'a deleted lease logs out');
	is($node->worker_pid('sampler'), $sampler, 'all in the life of one sampler');
};

subtest 'only active Linux leases with a host are contacted' => sub {
	my $listener = Crabtel::SilentListener->new;

	$node->add_lease("idle-$_", $listener, target => $_) for qw(macos windows);
	$node->add_lease("idle-$_", $listener, state => $_)
	  for qw(provisioning released expired failed);
	$node->add_lease('idle-hostless', $listener, host => undef);

	# A sampler that serves a later lease has seen the earlier ones.
	$node->add_lease('witness', $sshd);
	$node->wait_for_samples('witness', 3);
	is($listener->connection_count, 0, 'the others get no connection');
	is( $node->query(
			q{SELECT count(*), count(captured_at), count(last_error)
			  FROM crabtel.lease_status WHERE id LIKE 'idle-%'}),
		'7|0|0',
		'and neither samples nor errors');

	$node->query(q{UPDATE crabtel.leases SET target = 'linux' WHERE id = 'idle-macos'});
	ok(wait_until('a connection', sub { $listener->connection_count }), 'until they qualify');
};

subtest 'a running run is fed' => sub {
	my $run = $node->query(q{SELECT crabtel.start_run('box')});

	ok( $node->wait_for(
			q{SELECT count(*) >= 3 FROM crabtel.run_samples WHERE run_id = :'run'},
			run => $run),
		'with the samples of its lease');
};

subtest 'a run between two ticks still gets both snapshots' => sub {
	$node->append_conf('postgresql.conf', q{crabtel.sample_interval = '1h'});
	$node->restart;
	$node->add_lease('slow', $sshd);
	$node->wait_for(q{SELECT captured_at FROM crabtel.lease_status WHERE id = 'slow'});

	my $run = $node->query(q{SELECT crabtel.start_run('slow', '{make}')});
	my $of_run = q{FROM crabtel.runs WHERE id = :'run'};

	ok($node->wait_for("SELECT start_snapshot ? 'memoryUsedBytes' $of_run", run => $run), 'start');
	is($node->query("SELECT end_snapshot $of_run", run => $run), q{}, 'no end while it runs');

	$node->query(q{SELECT crabtel.finish_run(:'run', 0)}, run => $run);
	ok($node->wait_for("SELECT end_snapshot ? 'memoryUsedBytes' $of_run", run => $run), 'end');
	like(
		$node->query(q{SELECT crabtel.history_line(:'run')}, run => $run),
		qr/^resources=load=\S+ mem=\d+% disk=\d+% mem_delta=/,
		'which give the history line');
};

done_testing();
