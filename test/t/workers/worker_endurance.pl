# Over 10,000 cycles, half of them failing, the sampler leaks nothing and repeats no error.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Fleet;
use Crabtel::Keys;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Sshd;
use Crabtel::Wait;
use IO::Socket::INET;
use Test::More;

my $CYCLES_EACH = 5000;

my $sshd = Crabtel::Sshd->new;
my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.sample_interval' => '100ms',
	'crabtel.sample_timeout' => '1min');

# Bound but not listening: it refuses connections, and no one else can take the port.
my $closed = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Proto => 'tcp') or die "no port: $!";

# In steps, so that a slow machine has time as long as it makes progress.
sub run_cycles
{
	my ($count) = @_;
	my %start = map { $_ => worker_figure($node, 'sampler', $_) } qw(processed failed);

	for (my $done = 100; $done <= $count; $done += 100)
	{
		sleep 1 if $done < $count;
		$node->wait_for(
			q{SELECT processed >= :processed + :done AND failed >= :failed + :done
			  FROM crabtel.workers WHERE name = 'sampler'},
			%start, done => $done);
	}
	return;
}

add_leases($node, 'healthy', 10, $sshd);
add_leases($node, 'refused', 35, $sshd, ssh_port => $closed->sockport);
add_leases($node, 'keyless', 2, $sshd, ssh_key_path => secret_dir() . '/missing');
add_leases($node, 'impostor', 1, $sshd, ssh_host_key => public_key(generate_key()));
$node->query(q{SELECT crabtel.start_run('healthy-1')});
$node->query(q{ALTER TABLE crabtel.lease_samples ADD CHECK (lease_id <> 'rejected') NOT VALID});
$node->add_lease('rejected', $sshd);
wait_for_fleet($node, 'healthy');
run_cycles(500);

my $pid = $node->worker_pid('sampler');
my ($memory, $descriptors) = (private_memory($pid), descriptor_count($pid));

run_cycles($CYCLES_EACH);
is worker_figure($node, 'sampler', 'pid'), $pid, 'the sampler lives';
cmp_ok private_memory($pid) - $memory, '<', 512 * 1024, 'its memory stays flat';
ok wait_until('descriptors to close', sub { descriptor_count($pid) <= $descriptors + 5 }),
  'so do its descriptors';
is scalar log_lines($node, qr/could not sample lease "$_-1"/), 1, "a $_ lease is logged once"
  for qw(refused keyless impostor);
is scalar log_lines($node, qr/violates check constraint/), 1, 'so is a rejected row';

done_testing;
