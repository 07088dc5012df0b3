# Unusual boxes give the right figures, or NULL.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Dropbear;
use Crabtel::FakeBoxes;
use Crabtel::Operator;
use Crabtel::Outcome;
use Crabtel::Sshd;
use Crabtel::Wait;
use Cwd qw(abs_path);
use PostgreSQL::Test::Utils;
use Test::More;

my %CLEAN = (
	cpu_count => 5,
	load1 => 0.42,
	load5 => 1.5,
	load15 => 12.25,
	uptime_seconds => 38_400,
	memory_scope => 'host',
	memory_used_bytes => 1_024_000,
	memory_total_bytes => 4_096_000,
	memory_percent => 25,
	disk_used_bytes => 20_480_000,
	disk_total_bytes => 102_400_000,
	disk_percent => 20);
my @COLUMNS = sort keys %CLEAN;
my %NO_USE = (memory_used_bytes => q{}, memory_percent => q{});
my %NO_DISK = map { $_ => q{} } grep { /^disk/ } @COLUMNS;
my %CONTAINER = (
	memory_scope => 'container',
	memory_used_bytes => 1_000_000,
	memory_total_bytes => 2_000_000,
	memory_percent => 50);
my %CGROUP2 = (
	'sys/fs/cgroup/memory.max' => "2000000\n",
	'sys/fs/cgroup/memory.current' => "1900000\n",
	'sys/fs/cgroup/memory.stat' => "anon 5\nactive_file 7\ninactive_file 900000\nslab 1\n");
my %CGROUP1 = (
	'sys/fs/cgroup/memory/memory.limit_in_bytes' => "2000000\n",
	'sys/fs/cgroup/memory/memory.usage_in_bytes' => "1900000\n",
	'sys/fs/cgroup/memory/memory.stat' => "inactive_file 3\ntotal_inactive_file 900000\n");

my $locales = abs_path(PostgreSQL::Test::Utils::tempdir('locales'));
system_or_bail(qw(localedef -i de_DE -f ISO-8859-1), "$locales/de_DE");

sub df_prints
{
	my ($line) = @_;

	return (files => { 'bin/df' => "#!/bin/sh\necho Filesystem; echo '$line'\n" });
}

# Besides what Crabtel::FakeBoxes takes: "differs", the figures unlike a clean box's.
my %boxes = (
	clean_without_awk => {},
	bash_as_sh => { sh => '/bin/bash --posix' },
	busybox_as_sh => { sh => '/bin/busybox sh', disk_is_real => 1 },
	bash_with_noisy_rc => { shell => '/bin/bash', files => { '.bashrc' => "printf '9 9 9'\n" } },
	fish_with_noisy_rc =>
	  { shell => '/usr/bin/fish', files => { '.config/fish/config.fish' => "printf '9 9 9'\n" } },
	tcsh_with_noisy_rc => { shell => '/bin/tcsh', files => { '.tcshrc' => "printf '9 9 9'\n" } },
	noise_on_stderr => { files => { environment => "printf '9 9 9' >&2\n" } },
	long_binary_greeting => { files => { environment => "head -c 100000 /dev/urandom\n" } },
	decimal_commas => {
		sh => '/bin/bash --posix',
		files => {
			environment => "export LOCPATH=$locales LC_ALL=de_DE\n"
			  . "[ \$(/usr/bin/printf %.1f 1) = 1,0 ] || exit\n",
			'bin/df' => qq{#!/bin/sh\n/usr/bin/printf "/dev/a %'d %'d 1 22%% /" 100000 20000\n}
		}
	},
	commas_in_proc => {
		files => { 'proc/loadavg' => "0,42 1,50 12,25 2/345 6789\n" },
		differs => { load1 => q{}, load5 => q{}, load15 => q{} }
	},
	no_memavailable => {
		files => { 'proc/meminfo' => "MemTotal: 4000 kB\nMemFree: 100 kB\n" },
		differs => \%NO_USE
	},
	more_available_than_total => {
		files => { 'proc/meminfo' => "MemTotal: 4000 kB\nMemAvailable: 9000 kB\n" },
		differs => \%NO_USE
	},
	no_meminfo =>
	  { files => { 'proc/meminfo' => undef }, differs => { %NO_USE, memory_total_bytes => q{} } },
	no_sys =>
	  { files => { 'sys/devices/system/cpu/online' => undef }, differs => { cpu_count => q{} } },
	no_df => { files => { 'bin/df' => undef }, differs => \%NO_DISK },
	disk_without_size => { df_prints('rootfs 0 0 0 - /'), differs => \%NO_DISK },
	device_with_spaces => { df_prints('//nas/My 5% Share 7 100000 20000 75000 22% /') },
	mount_with_spaces => { df_prints('/dev/a 100000 20000 10000 67% /srv/build root') },
	cgroup2_limit => { files => \%CGROUP2, differs => \%CONTAINER },
	cgroup1_limit => { files => \%CGROUP1, differs => \%CONTAINER },
	cgroup2_unlimited => { files => { %CGROUP2, 'sys/fs/cgroup/memory.max' => "max\n" } },
	cgroup1_unlimited => {
		files =>
		  { %CGROUP1, 'sys/fs/cgroup/memory/memory.limit_in_bytes' => "9223372036854771712\n" }
	},
	limit_above_the_host => { files => { %CGROUP2, 'sys/fs/cgroup/memory.max' => "9000000\n" } },
	meminfo_shows_the_limit => {
		files => { %CGROUP2, 'sys/fs/cgroup/memory.max' => "4096000\n" },
		differs => { %CONTAINER, memory_total_bytes => 4_096_000, memory_percent => 24.41 }
	},
	cgroup_without_stat => {
		files => { %CGROUP2, 'sys/fs/cgroup/memory.stat' => undef },
		differs => { %CONTAINER, %NO_USE }
	});

# A df that hangs while the file "dead" exists.  The one that cannot be killed stands in for
# a process in uninterruptible sleep.
my $HANGING_DF = <<'SH';
#!/bin/sh
[ -e dead ] && echo $$ >> stuck && %s /bin/sh -c 'while [ -e dead ]; do /bin/sleep 0.2; done'
echo '/dev/vda1 100000 20000 75000 22%% /'
SH
my %dead_mounts = (
	killable_df => { files => { dead => q{}, 'bin/df' => sprintf $HANGING_DF, 'exec' } },
	unkillable_df => { files => { dead => q{}, 'bin/df' => sprintf $HANGING_DF, q{} } });

my $node = Crabtel::Cluster->launch(
	'odd_hosts',
	'crabtel.sample_interval' => '1min',
	'crabtel.sample_timeout' => '2min');
my $server = Crabtel::FakeBoxes->new({ %boxes, %dead_mounts });

sub figures
{
	my ($id) = @_;
	my $columns = join q{,}, @COLUMNS;
	my %figures;

	@figures{@COLUMNS} = split /\|/,
	  $node->wait_for(
		"SELECT $columns FROM crabtel.lease_status WHERE id = :'id' AND captured_at IS NOT NULL",
		id => $id),
	  -1;
	return \%figures;
}

my ($root_df) = run_command([qw(df -Pk /)]);
my $root_bytes = 1024 * (split q{ }, (split /\n/, $root_df)[-1])[1];

subtest 'made-up boxes' => sub {
	$node->add_lease($_, $server, ssh_user => $_) for sort keys %boxes;
	for my $id (sort keys %boxes)
	{
		my $figures = figures($id);
		my %expected = (%CLEAN, %{ $boxes{$id}{differs} // {} });

		# BusyBox may prefer its own df to the one on PATH.
		@expected{ keys %NO_DISK } = @{$figures}{ keys %NO_DISK }
		  if $boxes{$id}{disk_is_real} && $figures->{disk_total_bytes} eq $root_bytes;
		is_deeply($figures, \%expected, $id =~ tr/_/ /r);
	}
	like(
		$node->query(q{SELECT fleet::text FROM crabtel.fleet WHERE fleet::text ~ 'cgroup2_limit'}),
		qr/container/, 'the fleet view says whose memory it shows');
	release_all($node);
};

subtest 'this machine' => sub {
	my $applets = abs_path(PostgreSQL::Test::Utils::tempdir('busybox'));
	symlink '/bin/busybox', "$applets/$_" or die "symlink: $!" for qw(sh df);

	$node->add_lease('OpenSSH', Crabtel::Sshd->new);
	$node->add_lease('Dropbear', Crabtel::Dropbear->new);
	$node->add_lease('BusyBox alone', Crabtel::Sshd->new(config => "SetEnv PATH=$applets"));
	$node->add_lease(
		'Dropbear with ECDSA on first use',
		Crabtel::Dropbear->new(host_keys => ['ecdsa']),
		ssh_host_key => undef);

	my @steady = qw(cpu_count memory_scope memory_total_bytes disk_total_bytes);
	my $usual = figures('OpenSSH');
	is($usual->{disk_total_bytes}, $root_bytes, 'the disk is the one that df shows');
	for my $id ('OpenSSH', 'Dropbear', 'BusyBox alone', 'Dropbear with ECDSA on first use')
	{
		my $figures = figures($id);

		is_deeply([ grep { $figures->{$_} eq q{} } @COLUMNS ], [], "$id: every figure is there");
		is( $node->query(
				q{SELECT net_rx_bytes IS NULL, disk_rd_bytes IS NULL FROM crabtel.lease_status
				  WHERE id IN (:'id', 'OpenSSH') GROUP BY 1, 2 OFFSET 1},
				id => $id),
			q{},
			"$id: the same counters are found");
		is_deeply([ @{$figures}{@steady} ], [ @{$usual}{@steady} ], "$id: the sizes agree");
	}
	release_all($node);
};

subtest 'df hangs on a dead mount' => sub {
	change_setting($node, 'crabtel.sample_interval', '200ms');
	change_setting($node, 'crabtel.sample_timeout', '3s');
	$node->add_lease($_, $server, ssh_user => $_) for keys %dead_mounts;

	my $stuck = sub { split /\n/, slurp_file($server->home($_[0]) . '/stuck') };
	is_deeply(figures($_), { %CLEAN, %NO_DISK }, "$_: load and memory are still stored")
	  for sort keys %dead_mounts;

	wait_until('df to be tried again', sub { (() = $stuck->('killable_df')) >= 3 });
	ok(wait_until('old tries to end', sub { kill(0, $stuck->('killable_df')) <= 1 }),
		'a df that can be killed does not pile up');

	is_sampled($node, 'unkillable_df', 'sampling goes on beside one that cannot', 5);
	my $timeouts = () = slurp_file($node->logfile) =~ /lease "unkillable_df"/g;
	my $tries = () = $stuck->('unkillable_df');
	cmp_ok($tries, '<=', $timeouts ? $server->login_count : 1,
		'and a session starts no second one');

	unlink $server->home($_) . '/dead' for keys %dead_mounts;
	ok( $node->wait_for(
			q{SELECT disk_percent = 20 FROM crabtel.lease_status WHERE id = :'id'},
			id => $_),
		"$_: the disk is back with the mount") for sort keys %dead_mounts;
};

done_testing();
