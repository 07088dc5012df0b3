# A mitos source with meter_pods asks each listed pod for its metering.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakeMitos;
use Crabtel::FakePlatform;
use Crabtel::Keys;
use Crabtel::Process;
use Crabtel::Wait;
use JSON::PP;
use List::Util qw(uniq);
use Test::More;

my $node = Crabtel::Cluster->launch('main');
my $mitos = Crabtel::FakeMitos->new;
my $agent = $mitos->add_claim('agent', unique => 10, shared => 200, egress => 500);
my ($child) = $mitos->add_fork('try', 'agent', 2, unique => 3, shared => 50);

sub add_source
{
	my ($name, $workspace, %options) = @_;

	$mitos->publish;
	return $node->query(
		q{INSERT INTO crabtel.sources (name, workspace_id, kind, location, poll_interval, options)
		  VALUES (:'name', :'workspace', 'mitos', :'url', '200 ms', :'options')},
		name => $name,
		workspace => $workspace,
		url => $mitos->url,
		options => encode_json(
			{
				allowed_networks => $mitos->networks,
				token_path => secret_file('token', 'of-the-cluster'),
				meter_pods => JSON::PP::true,
				%options
			}));
}

sub wait_for_error
{
	my ($pattern) = @_;

	return $node->wait_for(
		q{SELECT state || ' ' || last_error_code FROM crabtel.source_status
		  WHERE name = 'cluster' AND last_error LIKE :'pattern'}, pattern => $pattern);
}

# Wait until a sandbox has been metered twice more.
sub wait_for_readings
{
	my ($sandbox) = @_;

	return $node->wait_for(
		q{SELECT count(*) >= 2 FROM crabtel.sandbox_metrics WHERE sandbox_id = :'id' AND ts > :'now'},
		id => $sandbox,
		now => $node->query('SELECT now()'));
}

subtest 'each pod is metered' => sub {
	add_source('cluster', 'default');
	is( $node->wait_for(
			'SELECT source, unique_bytes, cow_aware_bytes FROM crabtel.metering WHERE sandboxes = 3'
		),
		'cluster|16|316',
		'metering adds up the pods, which share nothing');
	is( $node->query('SELECT name, unique_mem, shared_mem FROM crabtel.top'),
		"agent|10B|200B\ntry|-|-\ntry-fork-0|3B|50B\ntry-fork-1|3B|50B",
		'top has claims and children');
	is( $node->query(
			'SELECT DISTINCT sandbox_id, mem_bytes FROM crabtel.sandbox_metrics ORDER BY 1'),
		"agent-husk|210\ntry-fork-0|53\ntry-fork-1|53",
		'and so has the history');

	$agent->answer('/v1/metering',
		{ Sandboxes => [ Crabtel::FakeMitos::meter('agent-husk', egress => 700) ] });
	$node->wait_for('SELECT true FROM crabtel.sandbox_metering WHERE egress_bytes = 700');
	is( $node->query(
			q{SELECT egress_bytes FROM crabtel.usage_report('default', '-infinity', 'infinity')}),
		700,
		'egress counts from the start');
	is(scalar(grep { $_->{headers}{authorization} } $agent->requests),
		0, 'no pod gets the token of the cluster');
};

subtest 'two sources and two workspaces' => sub {
	add_source('again', 'default');
	add_source('theirs', 'other');
	$node->wait_for(q{SELECT count(*) = 3 AND sum(sandboxes) >= 6 FROM crabtel.metering});
	$agent->wait_for_requests(6);
	is( $node->query('SELECT source, sandboxes FROM crabtel.metering ORDER BY 1'),
		"again|0\ncluster|3\ntheirs|3",
		'a sandbox counts once in each workspace');
	$node->query(q{DELETE FROM crabtel.sources WHERE name <> 'cluster'});
};

subtest 'a pod that fails costs only itself' => sub {
	my @others = map { Crabtel::FakeMitos::meter($_, unique => 999) } 'agent-husk', 'stranger';

	for my $case (
		[ '%HTTP 500', 'http_status', q{}, status => 500 ],
		[ '%lacks a sandbox%', 'bad_output', { Sandboxes => undef } ],
		[ '%rejected%', 'bad_output', '{"Sandboxes": [{"ID": ' ],
		[ '%larger than%', 'too_large', q{ } x 2_000_000, gzip => 1 ],
		[ '%lacks a sandbox%', 'bad_output', { Sandboxes => \@others } ])
	{
		my ($error, $code, @answer) = @$case;

		$child->answer('/v1/metering', @answer);
		is(wait_for_error("1 of 3 pods could not be metered; $error"), "polling $code", $error);
	}
	is($node->query('SELECT count(*) FROM crabtel.sandbox_metrics WHERE mem_bytes > 999'),
		0, 'a pod cannot report on other sandboxes');

	$node->query(q{ALTER TABLE crabtel_private.meters ADD CHECK (unique_bytes <> 13)});
	$child->answer('/v1/metering',
		{ Sandboxes => [ Crabtel::FakeMitos::meter('try-fork-0', unique => 13) ] });
	is(wait_for_error('1 of 3 %23514%'), 'polling store', 'a report that raises an error');

	$child->stop;
	is(wait_for_error('1 of 3 %connection refused%'), 'polling refused', 'a dead pod');
	wait_for_readings('try-fork-1');
	is($node->query('SELECT sandbox_id FROM crabtel.sandbox_metering ORDER BY 1'),
		"agent-husk\ntry-fork-1", 'the others go on');
	is( $node->query(
			q{SELECT status FROM crabtel.sandboxes WHERE workspace_id = 'default' AND id = 'try-fork-0'}
		),
		'running',
		'and it is not taken for gone');
};

subtest 'only the list ends a sandbox' => sub {
	$mitos->api->answer('/apis/mitos.run/v1/sandboxes', q{}, status => 503);
	wait_for_error('%503');
	ok(wait_for_readings('agent-husk'), 'metering goes on while the list fails');

	$mitos->remove('try');
	$mitos->publish;
	$node->wait_for('SELECT last_error IS NULL FROM crabtel.source_status');
	is( $node->query(
			q{SELECT id FROM crabtel.sandboxes WHERE workspace_id = 'default' AND status <> 'deleted'}
		),
		'agent-husk',
		'children end with their fork');
	ok($node->wait_for('SELECT sandboxes = 1 FROM crabtel.metering'), 'and leave the metering');
};

subtest 'addresses are confined' => sub {
	my $outsider = Crabtel::FakePlatform->new;

	$mitos->list_claim('odd', $outsider->endpoint);
	$mitos->publish;
	is(wait_for_error('%outside the allowed networks'), 'polling not_allowed', 'to the networks');
	is($outsider->connection_count, 0, 'without a connection');

	$mitos->list_claim('odd', $agent->endpoint . '/other?');
	$mitos->publish;
	is(wait_for_error('%not host:port%'), 'polling bad_output', 'and to the one route');
	is(scalar(grep { $_->{target} ne '/v1/metering' } $agent->requests), 0,
		'which is all they see');
	$mitos->remove('odd');
};

subtest 'many pods that hang' => sub {
	my @hung = map { $mitos->add_claim("hung-$_") } 1 .. 20;

	$_->answer('/v1/metering', q{}, hang => 1) for @hung;
	$node->query(q{UPDATE crabtel.sources SET options = options || '{"timeout": "500 ms"}'});
	$mitos->publish;

	my $pid = $node->worker_pid('ingester');
	my $most = 0;
	my $count_connections = sub {
		my %is_own = map { /^socket:\[(\d+)/ ? ($1 => 1) : () } descriptor_targets($pid);

		# A socket may show twice while the table changes.
		my $count = uniq map { $_->[9] } grep { $_->[2] =~ /^0200007F/ && $is_own{ $_->[9] } }
		  map { [split] } split /\n/, read_proc("$pid/net/tcp");

		$most = $count if $count > $most;
	};
	wait_until(
		'all to time out',
		sub {
			$count_connections->();
			$node->query(q{SELECT last_error LIKE '20 of 21 %timeout%' FROM crabtel.source_status})
			  eq 't';
		});
	ok($most > 1 && $most <= 16, "at most 16 are asked at once: $most");
	ok(wait_for_readings('agent-husk'), 'and the living pod is metered meanwhile');
};

$node->query(q{UPDATE crabtel.sources SET options = options - 'meter_pods'});
is($node->query('SELECT count(*) FROM crabtel.metering'), 0, 'without the option the meters go');

done_testing();
