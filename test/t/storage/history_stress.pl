# Writers, maintenance and reports at once end as a clean load does.  SEED picks another order.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::History;
use Crabtel::Operator;
use List::Util qw(shuffle);
use Test::More;

my $WRITERS = 3;
my $node = Crabtel::Cluster->launch('main', 'crabtel.maintenance_interval' => '100ms');
my $since = since_sql();

# One statement has one snapshot, in which the rollups and the rows must agree.
my $CHECK = qq{
	DO \$\$ BEGIN
		ASSERT (
			SELECT (count(*), count(*)) = (count(DISTINCT ts), (
				SELECT coalesce(sum(samples), 0)
				FROM crabtel.sandbox_series('busy', 'box-2', $since, now(), '1 hour')
			))
			FROM crabtel.sandbox_metrics
			WHERE workspace_id = 'busy' AND sandbox_id = 'box-2'
		), 'a sample is lost or counts twice';
		ASSERT (
			SELECT count(*) = (SELECT sum(requests) FROM crabtel.overview('busy'))
			FROM crabtel.http_requests
			WHERE workspace_id = 'busy'
		), 'a request is lost or counts twice';
	END \$\$;};

sub any_of
{
	my @choices = @_;

	return $choices[ rand @choices ];
}

sub interlude
{
	my $slice = any_of(all_slices());

	return any_of(
		'CALL crabtel.rollup();',
		'CALL crabtel.expire();',
		'BEGIN; CALL crabtel.rollup(); ROLLBACK;',
		'BEGIN;' . slices_sql('busy', $slice) . 'ROLLBACK;',
		metrics_sql('busy', $slice),
		'VACUUM crabtel_private.hot_metrics, crabtel_private.packed_metrics;',
		$CHECK);
}

note 'SEED=', srand($ENV{SEED} // 1);
my @scripts = (q{}) x $WRITERS;
my $turn = 0;
for my $slice (shuffle all_slices())
{
	$scripts[ $turn++ % $WRITERS ] .= join "\n", 'BEGIN;', slices_sql('busy', $slice), 'COMMIT;',
	  map { interlude() } 1 .. 4;
}

$node->query(slices_sql('clean', all_slices()));
my @sessions = map { start_sql($node, $_) } @scripts, $CHECK x 30, 'CALL crabtel.rollup();' x 30;
is $_->(), q{}, 'a session ends without an error' for @sessions;

my $clean = answers_of($node, 'clean');
is_deeply answers_of($node, 'busy'), $clean, 'the answers are those of a clean load';
$node->query('CALL crabtel.rollup()');
is_deeply answers_of($node, 'busy'), $clean, 'also after a last rollup';
is complaints($node), q{}, 'the log is clean';

done_testing;
