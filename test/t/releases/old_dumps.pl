# The dump of every release restores into this version, and gives the answers that it gave then.
use strict;
use warnings;

use Crabtel::Operator;
use Crabtel::Release;
use Test::More;

my $node = launch_for_release();

for my $release (Crabtel::Release->all)
{
	subtest $release->version => sub {
		my $recorded = $release->recorded_answers;

		is $release->restore($node, current_version()), q{}, 'it restores without a complaint';
		is_deeply $release->answers_of($node), $recorded, 'rows and reports are as recorded';

		$node->query('CALL crabtel.rollup(); CALL crabtel.expire()');
		is_deeply $release->answers_of($node), $recorded, 'also once this version has packed them';

		is follow_log($node, 1), 21, 'a file is followed from its dumped position';

		wait_for_workers($node, 'running');
		$node->wait_for_portal;
		is_deeply [
			map { $node->request(GET => "/v1/leases/$_", token => member_token())->{status} }
			  qw(one two) ],
		  [ 200, 404 ], 'a token works, in its own workspace';
	};
}

done_testing;
