# Sources that mirror a platform, and processes(), which asks the guests that they found.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakePlatform;
use Crabtel::Keys;
use Crabtel::Process;
use Crabtel::Session;
use Crabtel::Sshd;
use Crabtel::Wait;
use JSON::PP;
use List::Util qw(uniq);
use PostgreSQL::Test::Utils;
use Test::More;

my $OBJECTS = '/apis/mitos.run/v1/sandboxes';
my $PROCESSES = '/sandbox.v1.Sandbox/Processes';
my $node = Crabtel::Cluster->launch('main');
my $platform = Crabtel::FakePlatform->new;
my $guest = Crabtel::FakePlatform->new(address => '127.0.0.2');
my $outsider = Crabtel::FakePlatform->new;

sub add_source
{
	my ($kind, %options) = @_;

	return $node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, poll_interval, options)
		  VALUES (:'kind', :'kind', :'url', '50 ms', :'options')},
		kind => $kind,
		url => $platform->url,
		options => encode_json({ allowed_networks => ['127.0.0.2/32'], %options }));
}

sub error_of
{
	my ($sql) = @_;

	return ($node->psql('postgres', $sql))[2];
}

subtest 'crabbox' => sub {
	my $sshd = Crabtel::Sshd->new(address => '127.0.0.2');
	my %lease =
	  (state => 'active', host => '127.0.0.2', sshPort => q{} . $sshd->port, sshUser => 'crab');
	my @leases = (
		{ %lease, id => 'inside' },
		{ %lease, id => 'outside', host => '127.0.0.1', sshPort => $outsider->port },
		{ %lease, id => 'named', host => 'localhost', sshPort => $outsider->port });
	my $state = q{SELECT state FROM crabtel.leases WHERE id = 'inside'};

	secret_file("key-$_->{id}", slurp_file($sshd->key)) for @leases;
	$platform->answer('/v1/leases', { leases => \@leases });
	$platform->answer('/v1/runs',
		{ runs => [ { id => 'run_1', leaseID => 'inside', state => 'running' } ] });
	add_source('crabbox', ssh_key_path => secret_dir() . '/key-{id}');
	$node->wait_for_samples('inside');
	is($sshd->login_count, 1, 'a listed lease is sampled with its own key');
	is($node->query('SELECT lease_id FROM crabtel.runs'), 'inside', 'runs are mirrored');
	like($node->wait_for_error($_), qr/outside the allowed networks/, "lease $_ is held back")
	  for qw(outside named);
	is($outsider->connection_count, 0, 'and never contacted');

	$platform->script(
		'/v1/leases',
		[ '{"leases":[]}', status => 500 ],
		[ '{"leases":[]}  ', cut => 13 ], [q{}]);
	$platform->wait_for_requests(4, '/v1/leases');
	is($node->query($state), 'active', 'a failed, cut-off or empty answer ends nothing');

	$platform->answer('/v1/leases?limit=500&state=active', { leases => [ $leases[0] ] });
	$platform->answer('/v1/leases', { leases => [ ({ id => 'old', state => 'released' }) x 500 ] });
	$node->wait_for(q{SELECT state = 'released' FROM crabtel.leases WHERE id = 'outside'});
	is($node->query($state), 'active', 'after a capped list, that of active leases decides');

	$platform->answer($_, { leases => [] }) for '/v1/leases', '/v1/leases?limit=500&state=active';
	is($node->wait_for("$state AND ended_at IS NOT NULL"),
		'released', 'a lease that leaves the list ends');
	wait_until('the session to end', sub { !descendants($sshd->pid) });
	is_deeply(
		[ sort(uniq(map { "$_->{method} $_->{path}" } $platform->requests)) ],
		[ 'GET /v1/leases', 'GET /v1/runs' ],
		'only the lists are asked for');
	$node->query('DELETE FROM crabtel.sources');
};

sub sandbox_object
{
	my ($name, $phase, $endpoint) = @_;

	secret_file("team-$name", "token-of-$name");
	return {
		metadata => { name => $name, namespace => 'team' },
		status => { phase => $phase, endpoint => $endpoint, sandboxID => "sb-$name" }
	};
}

subtest 'mitos' => sub {
	my $second_page = "$OBJECTS?limit=500&continue=a%2Bb%3D";

	$platform->answer(
		$OBJECTS,
		{
			items => [ sandbox_object('ready', 'Ready', $guest->endpoint) ],
			metadata => { continue => 'a+b=' }
		});
	$platform->answer(
		$second_page,
		{
			items => [
				sandbox_object('pending', 'Pending', $guest->endpoint),
				sandbox_object('outside', 'Ready', $outsider->endpoint)
			]
		});
	add_source('mitos', sandbox_token_path => secret_dir() . '/{namespace}-{name}');
	is($node->wait_for('SELECT name FROM crabtel.ls'),
		"outside\npending\nready", 'all pages are read');

	$platform->answer($second_page, q{}, status => 410);
	$node->wait_for(q{SELECT last_error LIKE '%410' FROM crabtel.source_status});
	is($node->query('SELECT count(*) FROM crabtel.ls'), 3, 'a page that fails ends nothing');
};

subtest 'processes()' => sub {
	like(
		error_of(q{SELECT crabtel.processes('pending')}),
		qr/unreachable: it is Pending/,
		'a sandbox that is not Ready');
	like(
		error_of(q{SELECT crabtel.processes('outside')}),
		qr/outside the allowed networks/,
		'one outside the networks');
	is($guest->connection_count + $outsider->connection_count, 0, 'neither is contacted');

	$guest->answer(
		$PROCESSES,
		{
			processes => [
				{ pid => 1, command => 'init' },
				{
					pid => 7,
					ppid => 1,
					command => 'curl -u secret',
					state => 'R',
					cpuPercent => 1.5,
					rssBytes => '4096'
				}
			]
		});
	is( $node->query(q{SELECT * FROM crabtel.processes('team/ready')}),
		"1|0|init||0|0\n7|1|curl|R|1.5|4096",
		'a table, without arguments');
	my ($request) = $guest->requests;
	is_deeply(
		[
			@{$request}{qw(method body)},
			@{ $request->{headers} }{qw(authorization x-sandbox-id content-type)}
		],
		[ 'POST', '{}', 'Bearer token-of-ready', 'sb-ready', 'application/json' ],
		'asked for with its own token');

	my $session = Crabtel::Session->new($node->connstr('postgres'));
	my $pid = $session->query(q{SELECT pg_backend_pid() FROM crabtel.processes('ready') LIMIT 1});
	my $descriptors = sub {
		scalar grep { /^(?:socket|pipe)/ } descriptor_targets($pid);
	};
	my $before = $descriptors->();

	$guest->answer($PROCESSES, q{}, hang => 1);
	is( $session->query(
			q{SET statement_timeout = '200 ms';
		DO $$ BEGIN PERFORM crabtel.processes('ready'); EXCEPTION WHEN query_canceled THEN END $$;
		RESET statement_timeout; SELECT 'cancelled'}),
		'cancelled',
		'a wait for the guest can be cancelled');
	is($descriptors->(), $before, 'and leaves no descriptor');

	$guest->stop;
	like(
		error_of(q{SELECT crabtel.processes('ready')}),
		qr/unreachable: connection refused/,
		'a guest that is down is an error');
};

done_testing();
