# Peers that take their time: a node with many guests, and senders that stall while they hold memory.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakePeer;
use Crabtel::Flood;
use JSON::PP;
use Test::More;
use Time::HiRes qw(sleep);

my $GUESTS = 200;
my $node = Crabtel::Cluster->launch('main');

# forkd asks its guests in turn, and says nothing until it has heard them all.
my $forkd = Crabtel::FakePeer->new(
	sub {
		my ($socket) = @_;
		my @guests =
		  map { { sandbox_id => "sb-$_", vitals => { process_count => 1 } } } 1 .. $GUESTS;

		1 while readline($socket) ne "\r\n";
		sleep 0.2 for @guests;
		print {$socket} "HTTP/1.0 200 OK\r\n\r\n", encode_json({ sandboxes => \@guests });
	});
my $large = "m 1\n" . ('#' x 1_000_000 . "\n") x 52;

add_sources($node, 'vitals', 1, 'http://127.0.0.1:' . $forkd->port, kind => 'forkd_vitals');
add_sources($node, 'stalling', 3, target($large, stall => 1), timeout => '1 h');
$node->wait_for(q{SELECT true FROM crabtel.source_status WHERE state = 'waiting'});
add_sources($node, 'large', 1, target($large), every => '1 h');

ok( $node->wait_for(
		q{SELECT count(*) > 0 FROM crabtel.source_status WHERE last_error LIKE '%kept coming for over 30000 ms%'}
	),
	'a stalled sender loses its memory to those that wait, whatever its timeout');
ok($node->wait_for(q{SELECT accepted = 1 FROM crabtel.source_status WHERE name = 'large 1'}),
	'and a large answer gets its turn');
is( $node->wait_for(
		q{SELECT coalesce(last_error, state) FROM crabtel.source_status
		  WHERE name = 'vitals 1' AND state <> 'connecting'}),
	'polling',
	'the default timeout of vitals is enough');
is($node->query('SELECT count(*) FROM crabtel.vitals'), $GUESTS, 'for all guests');

done_testing();
