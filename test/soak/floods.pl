# While twelve sources flood the ingester, its memory is bounded, a healthy target is scraped on time, and all twelve go on.
use strict;
use warnings;

use Cwd qw(abs_path);
use Crabtel::Cluster;
use Crabtel::FakePeer;
use Crabtel::FakePlatform;
use Crabtel::Flood;
use Crabtel::Process;
use PostgreSQL::Test::Utils;
use Test::More;

my $MB = 1_000_000;
my $SECONDS = $ENV{SOAK_SECONDS} // 30;
my $files = abs_path(PostgreSQL::Test::Utils::tempdir);
my $node = Crabtel::Cluster->launch('main', 'crabtel.log_dirs' => $files);
my $healthy = target("m 1\n");
my $series = join q{}, map { sprintf qq(flood{n="%07d",padding="%s"} 1\n), $_, 'x' x 20 } 1 .. $MB;
my $lines = qq({"op": "exec", "sandbox_id": "s", "unix": $^T}\n) x 20_000;

sub flood
{
	my ($name, $most_memory, $location, %more) = @_;

	$node->restart;
	my $pid = $node->worker_pid('ingester');
	add_sources($node, "healthy beside $name", 1, $healthy);
	$node->wait_for(q{SELECT state = 'polling' FROM crabtel.source_status});

	add_sources($node, $name, 12, $location, %more);
	my ($since, $until) = split /\|/, $node->query("SELECT now(), now() + '$SECONDS s'");
	$node->wait_for(q{SELECT max(ts) >= :'until' FROM crabtel.metric_samples WHERE name = 'm'},
		until => $until);

	my $scrapes = scrape_count($node, "healthy beside $name", $since, $until);
	my $peak = int(peak_memory($pid) / $MB);
	my $records = $node->query(
		q{SELECT min(accepted) || ' to ' || max(accepted) FROM crabtel.source_status WHERE name NOT LIKE 'healthy%'}
	);

	diag "$name: $peak MB at the peak, $scrapes of $SECONDS scrapes, $records records each";
	cmp_ok($peak, '<', $most_memory, "$name: memory is bounded");
	cmp_ok($scrapes, '>=', 0.9 * $SECONDS, "$name: the healthy target stays on time");
	ok( $node->wait_for(
			q{SELECT every(accepted > 0 OR (:'stalls' AND last_error IS NOT NULL)) FROM crabtel.source_status},
			stalls => $name eq 'stalled' ? 'true' : 'false'),
		"$name: each goes on, or says why not");
	$node->query('DELETE FROM crabtel.sources');
	return;
}

# Thirteen pages of 4 MB.
sub paged_list
{
	my $api = Crabtel::FakePlatform->new;

	for my $page (1 .. 13)
	{
		$api->answer(
			'/list?limit=500' . ($page > 1 ? "&continue=$page" : q{}),
			sprintf
			  '{"items": [{"metadata": {"name": "s%d"}, "padding": "%s"}], "metadata": {"continue": "%s"}}',
			$page,
			'x' x (4 * $MB),
			$page < 13 ? $page + 1 : q{});
	}
	return $api->url('/list');
}

my $plain = target($series);
my $packed = gzipped($series);
my $stream = Crabtel::FakePeer->new(sub { 1 while print { $_[0] } $lines });

append_to_file("$files/audit.gz", gzipped($lines) x 1000);

flood('plain', 300, $plain);
flood('twelve workspaces', 360, $plain, workspace => 'tenant %s');
flood('gzipped', 300, target($packed, header => 'Content-Encoding: gzip'));
flood('gzip files', 300, target($packed));
flood('paged', 300, paged_list(), kind => 'mitos');
flood('stalled', 300, target($series, stall => 1));
flood('files', 300, "$files/audit.gz", kind => 'forkd_audit');
flood('streams', 300, 'tcp://127.0.0.1:' . $stream->port, kind => 'forkd_audit');

done_testing();
