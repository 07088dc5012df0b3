# CPU use, steal and traffic of made-up boxes: each byte counts once, and what is unknown is NULL.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakeBoxes;
use Crabtel::Operator;
use Test::More;

sub nic
{
	my ($name, $received, $sent, $is_real) = @_;
	my $path = "sys/class/net/$name";

	return (
		"$path/statistics/rx_bytes" => "$received\n",
		"$path/statistics/tx_bytes" => "$sent\n",
		"$path/device" => $is_real);
}

sub disk
{
	my ($name, $number, $read, $written, $is_real) = @_;

	return (
		"sys/block/$name/stat" => "     1     2 $read     4     5     6 $written 8 9 10 11\n",
		"sys/block/$name/dev" => "$number\n",
		"sys/block/$name/device" => $is_real);
}

# A df that first moves the box's clock by $step times 10 s, and its counters with it.
sub clockwork
{
	my ($step) = @_;

	return 'bin/df' => <<~"SH";
		#!/bin/sh
		read -r n < turn; n=\$((n + 1)); echo \$n > turn
		echo "\$((10 * n)).00 1.00" > proc/uptime
		n=\$((1000 + $step * n))
		echo "cpu  \$((1000 * n)) \$((100 * n)) \$((300 * n)) \$((3000 * n)) \$((200 * n))" \\
			"\$((60 * n)) \$((40 * n)) \$((250 * n)) \$((500 * n)) 0" > proc/stat
		echo "usage_usec \$((4000000 * n))" > sys/fs/cgroup/cpu.stat
		echo "\$((4000000000 * n))" > sys/fs/cgroup/cpuacct/cpuacct.usage
		SH
}

my %HOST = (
	turn => "0\n",
	clockwork(1),
	nic('eth0', 5_000_000_000, 200, 1),
	nic('eth1', 1, 2, 1),
	(map { nic($_, 7, 7) } qw(lo br0 bond0 veth1 tap0)),
	disk('sda', '8:0', 10, 20, 1),
	disk('nvme0n1', '259:1', 1, 2, 1),
	disk('nvme0c0n1', '259:0', 1, 2, 1),
	(map { disk($_, '253:0', 7, 7) } qw(dm-0 md0 loop0 zram0)));
my %CGROUP2 = (
	'sys/fs/cgroup/memory.max' => "2000000\n",
	'sys/fs/cgroup/cpu.max' => "150000 100000\n",
	'sys/fs/cgroup/io.stat' => "253:0 rbytes=7 wbytes=7\n259:1 \n8:0 rbytes=30 wbytes=40 rios=1\n");
my %CGROUP1 = (
	'sys/fs/cgroup/memory/memory.limit_in_bytes' => "2000000\n",
	'sys/fs/cgroup/cpu/cpu.cfs_quota_us' => "150000\n",
	'sys/fs/cgroup/cpu/cpu.cfs_period_us' => "100000\n",
	'sys/fs/cgroup/cpuacct/cpuacct.usage' => "0\n",
	'sys/fs/cgroup/blkio/blkio.throttle.io_service_bytes' =>
	  "253:0 Read 7\n8:0 Read 30\n8:0 Write 40\n8:0 Total 70\nTotal 77\n");

my %USUAL = (
	cpu_pct => 150,
	cpu_steal_pct => 25,
	net_rx_bytes => 5_000_000_001,
	net_tx_bytes => 202,
	disk_rd_bytes => 11 * 512,
	disk_wr_bytes => 22 * 512,
	vcpus => 5,
	memory_bytes => 4_096_000);
my @COLUMNS = sort keys %USUAL;
my %CONTAINER = (
	cpu_pct => 40,
	disk_rd_bytes => 30,
	disk_wr_bytes => 40,
	vcpus => 1.5,
	memory_bytes => 2_000_000);
my %NO_CPU = (cpu_pct => q{}, cpu_steal_pct => q{});
my %NO_NET = (net_rx_bytes => q{}, net_tx_bytes => q{});

# Besides what Crabtel::FakeBoxes takes: "differs", the figures unlike the usual ones.
my %boxes = (
	dash => { files => \%HOST },
	bash => { files => \%HOST, sh => '/bin/bash --posix' },
	nothing_to_read => {
		differs => { %NO_CPU, %NO_NET, disk_rd_bytes => q{}, disk_wr_bytes => q{} }
	},
	counters_run_backwards => { files => { %HOST, clockwork(-1) }, differs => \%NO_CPU },
	spoilt_counter => { files => { %HOST, nic('eth1', '1+', 2, 1) }, differs => \%NO_NET },
	hundreds_of_disks => {
		files => { %HOST, map { disk("sdx$_", "65:$_", 10**9, 0, 1) } 1 .. 300 },
		differs => { disk_rd_bytes => (11 + 300 * 10**9) * 512 }
	},
	only_a_veth => {
		files => {
			%HOST,
			nic('eth0', 3, 4),
			nic('eth1', 7, 7),
			'proc/net/route' => "Iface\tDestination\neth1\t000011AC\t0\neth0\t00000000\t010011AC\n"
		},
		differs => { net_rx_bytes => 3, net_tx_bytes => 4 }
	},
	cgroup2 => { files => { %HOST, %CGROUP2 }, differs => \%CONTAINER },
	cgroup1 => { files => { %HOST, %CGROUP1 }, differs => \%CONTAINER },
	only_a_cpu_limit => {
		files => { %HOST, %CGROUP2, 'sys/fs/cgroup/memory.max' => "max\n" },
		differs => { %CONTAINER, memory_bytes => $USUAL{memory_bytes} }
	},
	no_limit => {
		files => {
			%HOST, %CGROUP2,
			'sys/fs/cgroup/memory.max' => "max\n",
			'sys/fs/cgroup/cpu.max' => "max 100000\n"
		}
	});

# Each run of this box's df finds $growth KiB more in use, and $sectors more written.
sub filling_disk
{
	my ($growth, $sectors, %files) = @_;

	return { files => { turn => "0\n", %files, 'bin/df' => <<~"SH" } };
		#!/bin/sh
		read -r n < turn; n=\$((n + 1)); echo \$n > turn
		echo "1 2 3 4 5 6 \$(($sectors * n)) 8" > sys/block/sda/stat
		echo "/dev/sda 100000 \$(($growth * n)) 1 1% /"
		SH
}

my %SDA = disk('sda', '8:0', 0, 0, 1);
my %disks = (
	still => filling_disk(1, 1, %SDA),
	growing => filling_disk(100, 1, %SDA),
	writing => filling_disk(1, 200, %SDA),
	uncounted => filling_disk(1, 1));

my $node = Crabtel::Cluster->launch(
	'activity',
	'crabtel.sample_interval' => '500ms',
	'crabtel.sample_timeout' => '2min',
	'crabtel.ring_size' => 1000);
my $server = Crabtel::FakeBoxes->new({ %boxes, %disks });

$node->add_lease($_, $server, ssh_user => $_) for keys %boxes;
$node->wait_for(
	'SELECT count(*) = :boxes FROM (SELECT FROM crabtel.lease_samples GROUP BY lease_id HAVING count(*) > 1) AS sampled',
	boxes => scalar keys %boxes);

# On a busy machine a sample may go without df.  The box's clock then stands still, and gives no rate.
for my $id (sort keys %boxes)
{
	my %expected = (%USUAL, %{ $boxes{$id}{differs} // {} });
	my $columns = join q{,}, @COLUMNS;
	my $has_rate = $expected{cpu_pct} eq q{} ? 'true' : 'cpu_pct IS NOT NULL';
	my %figures;

	@figures{@COLUMNS} = split /\|/, $node->wait_for(
		"SELECT $columns FROM crabtel.lease_status JOIN crabtel.sandboxes USING (id)
		 WHERE id = :'id' AND $has_rate",
		id => $id),
	  -1;
	is_deeply(\%figures, \%expected, $id =~ tr/_/ /r);
}

is( $node->query(
		q{SELECT cpu_pct, net_tx_bytes FROM crabtel.lease_samples
		  WHERE lease_id = 'dash' ORDER BY captured_at LIMIT 1}),
	'|202',
	'a first sample has counters, and no rate');
like(
	$node->wait_for(
		q{SELECT crabtel.prometheus() FROM crabtel.lease_status WHERE id = 'dash' AND cpu_pct IS NOT NULL}
	),
	qr/^crabtel_lease_cpu_steal_cores\{lease="dash",\S+ 0\.25$/m,
	'Prometheus gets cores');
unlike($node->query(q{SELECT crabtel.lease_json('dash')}),
	qr/steal|net/i, 'Crabbox\'s JSON gains no key');

$node->query(q{UPDATE crabtel.leases SET state = 'released' WHERE id <> 'dash'});

# How many of a box's first 18 samples have the figure of each run of df.
sub samples_per_df
{
	my ($id) = @_;

	return $node->wait_for(
		q{SELECT string_agg(count::text, ' ' ORDER BY disk_used_bytes)
		  FROM (
			SELECT disk_used_bytes, count(*)
			FROM (SELECT * FROM crabtel.lease_samples WHERE lease_id = :'id' ORDER BY captured_at LIMIT 18) AS first
			GROUP BY 1
		  ) AS runs
		  HAVING sum(count) = 18},
		id => $id);
}

subtest 'the size of a sandbox is not worth a wait' => sub {
	my $vcpus = 5;

	for my $lock ('SELECT FROM crabtel.sandboxes FOR UPDATE', 'LOCK crabtel.sandboxes')
	{
		my $commit = open_transaction($node, $lock);

		$server->put('dash', 'sys/devices/system/cpu/online', '1-' . ++$vcpus . "\n");
		$node->wait_for("SELECT cpu_count = $vcpus FROM crabtel.lease_status WHERE id = 'dash'");
		$commit->();
		ok($node->wait_for("SELECT vcpus = $vcpus FROM crabtel.sandboxes WHERE id = 'dash'"),
			"samples go on, and it catches up after: $lock");
	}

	my $version = q{SELECT xmin FROM crabtel.sandboxes WHERE id = 'dash'};
	my $before = $node->query($version);
	$node->wait_for_samples('dash');
	is($node->query($version), $before, 'a size that stays the same is not written');
};

subtest 'df rests while the disk stands still' => sub {
	my $every_time = join q{ }, (1) x 18;

	change_setting($node, 'crabtel.sample_interval', '100ms');
	$node->add_lease($_, $server, ssh_user => $_) for keys %disks;
	is(samples_per_df('still'), '1 8 8 1', 'for seven samples at a time');
	is(samples_per_df('growing'), $every_time, 'not while it fills');
	is(samples_per_df('writing'), $every_time, 'nor while the box writes');
	is(samples_per_df('uncounted'), $every_time, 'nor if writes are not counted');

	change_setting($node, 'crabtel.sample_interval', '1h');
	$server->put('still', 'bin/df' => "#!/bin/sh\necho /dev/sda 100000 50000 1 1% /\n");
	$node->query(q{SELECT crabtel.start_run('still')});
	ok($node->wait_for(q{SELECT (start_snapshot -> 'diskPercent')::float = 50 FROM crabtel.runs}),
		'a run starts with a fresh figure');
};

done_testing();
