# All polls share one budget of memory, and the ingester's time.  test/soak/floods.pl measures this at length.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Flood;
use Crabtel::Process;
use Test::More;

my $MB = 1_000_000;
my $node = Crabtel::Cluster->launch('main');
my $pid = $node->worker_pid('ingester');

# Long comments cost memory, but little time.
my $packed = gzipped("m 1\n" . ('#' x $MB . "\n") x 52);
my $large = target($packed, header => 'Content-Encoding: gzip');
my $stalling = target($packed, header => 'Content-Encoding: gzip', stall => 1);

sub wait_for_all
{
	my ($name, $condition) = @_;

	return $node->wait_for(
		qq{SELECT every($condition) FROM crabtel.source_status WHERE name LIKE :'name' || ' %'},
		name => $name);
}

sub wait_for_error
{
	my ($name, $pattern) = @_;

	return $node->wait_for(
		q{SELECT min(state || ' ' || last_error_code) FROM crabtel.source_status
		  WHERE name LIKE :'name' || ' %' AND last_error LIKE :'pattern'},
		name => $name,
		pattern => $pattern);
}

subtest 'many large answers' => sub {
	add_sources($node, 'encoded', 5, $large, every => '1 h', timeout => '1 h');
	add_sources($node, 'gzip file', 3, target($packed), every => '1 h', timeout => '1 h');
	ok(wait_for_all($_, 'accepted = 1 AND last_error IS NULL'), "each is stored once: $_")
	  for 'encoded', 'gzip file';
	is( $node->query(
			q{SELECT count(*) FROM crabtel.metric_samples WHERE name = 'up' AND value = 0}),
		0,
		'a wait for memory is no failed scrape');
	cmp_ok(peak_memory($pid), '<', 260 * $MB, 'and they are not all held at once');
	$node->query('DELETE FROM crabtel.sources');
};

subtest 'senders that stall with all the memory of their workspace' => sub {
	add_sources($node, 'stalling', 3, $stalling, every => '100 ms', timeout => '1 h');
	is( wait_for_error('stalling', 'waiting for memory%'),
		'waiting resources',
		'one that finds none says so');

	add_sources($node, 'small', 1, target("m 1\n"), every => '1 h');
	add_sources($node, 'theirs', 1, $large, every => '1 h', workspace => 'other');
	ok(wait_for_all('small', 'accepted = 1'), 'a small answer has a reserve');
	ok(wait_for_all('theirs', 'accepted = 1'), 'and so has another workspace');
	is($node->query(q{SELECT count(*) FROM crabtel.source_status WHERE state = 'retrying'}),
		0, 'while they still stall');
	$node->query('DELETE FROM crabtel.sources');
};

subtest 'an answer that the database does not take' => sub {
	$node->query(
		q{CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
		  CREATE TRIGGER refuse BEFORE INSERT ON crabtel_private.scrapes
		  FOR EACH ROW WHEN (NEW.source LIKE 'refused%') EXECUTE FUNCTION refuse()});
	add_sources($node, 'refused', 2, $large, every => '1 h', timeout => '5 s');
	wait_for_all('refused', q{state = 'blocked'});
	add_sources($node, 'next', 1, $large, every => '1 h');
	ok(wait_for_all('next', 'accepted = 1'), 'gives way to one that waits for its memory');

	$node->query('DROP FUNCTION refuse CASCADE');
	is( wait_for_error('refused', '%while other sources waited for its memory'),
		'retrying timeout',
		'and says so');
};

is($node->worker_pid('ingester'), $pid, 'all in one process');

done_testing();
