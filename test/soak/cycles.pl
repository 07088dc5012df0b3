# Over 10,000 cycles, half of them failing, no worker grows or repeats an error in the log.
# test/t/workers/worker_endurance.pl has the same for the sampler.
use strict;
use warnings;

use Crabtel::FakePeer;
use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::Process;
use Crabtel::Wait;
use PostgreSQL::Test::Utils qw(append_to_file);
use Test::More;

my $CYCLES_EACH = 5000;
my $STEP = 100;

# A responder keeps the memory that it frees, so its size is that of its busiest moment.
my %SLACK_KB = (ingester => 512, keeper => 512, portal => 512, responder => 2048);

my $node = Crabtel::Portal->launch('main', 'crabtel.portal_workers' => 1);
my $token = $node->add_member('ann', 'writer', 'default');

my $tallies = PostgreSQL::Test::Utils::tempdir();

# Returns its URL.  Crabtel::FakePlatform would spend far longer on noting each request.
sub peer_that_answers
{
	my ($status) = @_;
	my $peer = Crabtel::FakePeer->new(
		sub {
			my ($socket) = @_;
			local $/ = "\r\n\r\n";

			while (my $head = readline $socket)
			{
				read $socket, my $ignored, $1 if $head =~ /^Content-Length: (\d+)/mi;
				append_to_file("$tallies/$status", q{.});
				print {$socket} "HTTP/1.1 $status So\r\nContent-Length: 5\r\n\r\nup 1\n";
			}
		});

	append_to_file("$tallies/$status", q{});
	return 'http://127.0.0.1:' . $peer->port;
}

sub wait_for_requests
{
	my %goals = map { $_ => $STEP + (-s $_) } glob "$tallies/*";

	wait_until('more requests', sub { (-s $_) >= $goals{$_} }) for keys %goals;
	return;
}

sub stays_flat
{
	my ($take_step, @workers) = @_;

	$take_step->() for 1 .. 5;
	my %pids = map { $_ => $node->worker_pid($_) } @workers;
	my %memory = map { $_ => private_memory($pids{$_}) } @workers;
	my %descriptors = map { $_ => descriptor_count($pids{$_}) } @workers;

	$take_step->() for 1 .. $CYCLES_EACH / $STEP;
	for my $worker (@workers)
	{
		my $growth = private_memory($pids{$worker}) - $memory{$worker};

		cmp_ok $growth, '<', 1024 * $SLACK_KB{$worker},
		  "the ${worker}'s memory stays flat: $growth bytes more";
		ok wait_until('descriptors to close',
			sub { descriptor_count($pids{$worker}) <= $descriptors{$worker} + 5 }),
		  'so do its descriptors';
	}
	return;
}

my @urls = (well => peer_that_answers(200), failing => peer_that_answers(500));

subtest 'polls' => sub {
	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, poll_interval)
		  SELECT name || number, 'prometheus', url, every::interval
		  FROM (VALUES ('well', :'well', '80 ms'), ('failing', :'failing', '20 ms')) AS peer (name, url, every),
			generate_series(1, 8) AS number},
		@urls);
	stays_flat(\&wait_for_requests, 'ingester');
	is scalar log_lines($node, qr/source "failing1"/), 1, 'the error is logged once';
	$node->query('DELETE FROM crabtel.sources');
};

subtest 'posts of alerts' => sub {
	$node->query(
		q{UPDATE crabtel.alert_rules SET hold = '0', range = '1 h' WHERE name = 'WarmPoolStarved';
		  SELECT crabtel.ingest('prometheus', 'mitos_pool_ready_snapshots{pool="starved"} 0');
		  INSERT INTO crabtel.alertmanagers (url)
		  SELECT url || '/' || number FROM unnest(ARRAY[:'well', :'failing']) AS url, generate_series(1, 4) AS number},
		@urls);
	change_setting($node, 'crabtel.alert_interval', '10ms');
	stays_flat(\&wait_for_requests, 'keeper');
	is scalar log_lines($node, qr/could not post alerts/), 4, 'each error is logged once';
	change_setting($node, 'crabtel.alert_interval', 0);
};

subtest 'requests' => sub {
	my %statuses;
	my $post = sub {
		my ($kind, $line) = @_;

		$statuses{ Crabtel::HttpConnection->begin($node, "POST /v1/ingest/$kind",
				$token, 'Content-Length: ' . length $line)->put($line)->status
		}++;
	};

	$node->query(
		q{CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'refused'; END$$;
		  CREATE TRIGGER refuse BEFORE INSERT ON crabtel.leases EXECUTE FUNCTION refuse()});
	stays_flat(
		sub {
			for (1 .. $STEP)
			{
				$post->(forkd_audit => qq({"op":"exec","unix":$^T}));
				$post->(crabbox => '{"leases":[{"id":"new","state":"active"}]}');
			}
		},
		qw(portal responder));
	is_deeply [ sort keys %statuses ], [ 200, 500 ], 'some succeed, and some fail';
	is scalar log_lines($node, qr/could not answer.*refused/), 1, 'the error is logged once';
};

done_testing;
