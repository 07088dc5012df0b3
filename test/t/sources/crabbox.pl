# Crabbox as it is: its capped list, its client's run events, and other writers of the same rows.
use strict;
use warnings;

use Crabtel::FakeCrabbox;
use Crabtel::Operator;
use Crabtel::Portal;
use IPC::Run;
use JSON::PP;
use Test::More;

my $node = Crabtel::Portal->launch('main');
my $coordinator = Crabtel::FakeCrabbox->new(owner => 'ann');
my $writer = $node->add_member('ann', 'writer', 'acme');

sub poll_at
{
	my ($url) = @_;

	return $node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, poll_interval)
		  VALUES ('coordinator', 'crabbox', :'url', '50 ms')
		  ON CONFLICT (name) DO UPDATE SET location = excluded.location}, url => $url);
}

sub lease
{
	my ($id, $state, %more) = @_;

	return {
		id => $id,
		state => $state,
		owner => 'ann',
		expiresAt => '2999-01-01T00:00:00Z',
		%more
	};
}

sub crowd
{
	my ($state) = @_;

	return map { lease("crowd_$_", $state, owner => 'bob') } 1 .. 500;
}

# Give the coordinator these leases, and wait until a whole poll has seen them.
sub mirror
{
	my (@leases) = @_;

	$coordinator->keep_leases(@leases);
	$coordinator->wait_for_requests(3, '/v1/runs');
	return;
}

sub states
{
	my (@ids) = @_;

	return $node->query(
		q{SELECT string_agg(state, ' ' ORDER BY id) FROM crabtel.leases WHERE id = ANY (:'ids')},
		ids => '{' . join(q{,}, @ids) . '}');
}

subtest 'the cap comes before the owner' => sub {
	my @live = (lease('a_old', 'active'), lease('b_starting', 'provisioning'));

	poll_at($coordinator->url);
	mirror(
		@live,
		lease('c_brief', 'active'),
		lease('d_stuck', 'provisioning', expiresAt => '2020-01-01T00:00:00Z'));
	mirror(crowd('released'), @live, lease('c_brief', 'released'), lease('d_stuck', 'expired'));
	is(states(qw(a_old b_starting)), 'active provisioning', 'leases behind 500 ended ones live on');
	is(states(qw(c_brief d_stuck)), 'released expired', 'and those that ended there end here');

	$coordinator->script('/v1/leases?limit=500&state=active', [ q{}, status => 500 ], [q{}]);
	$coordinator->wait_for_requests(4, '/v1/leases');
	is(states('a_old'), 'active', 'without the list of active leases, nothing ends');

	poll_at($coordinator->url('/v1/leases?owner=ann'));
	mirror(@live);
	mirror(crowd('active'), @live);
	is(states('a_old'), 'active', 'with an owner in the URL, 500 active ones hide nothing either');
};

subtest 'a poll beside an open transaction' => sub {
	my %sample = (telemetry => { capturedAt => '2026-05-07T07:41:00Z', load1 => 1 });
	my $runs = sub {
		my %run = (state => $_[0], startedAt => '2026-05-07T07:40:00Z');

		$coordinator->answer('/v1/runs', { runs => [ map { +{ %run, id => $_ } } qw(held free) ] });
	};

	$runs->('running');
	mirror((map { lease($_, 'active') } qw(changed free gone sampled)),
		lease('holder', 'active', slug => 'crab', createdAt => '2026-05-07T07:00:00Z'));
	my $commit = open_transaction(
		$node, q{UPDATE crabtel.leases SET labels = labels || '{"team": "x"}' WHERE id <> 'free';
		  UPDATE crabtel.runs SET label = 'mine' WHERE id = 'held'});

	$runs->('succeeded');
	$coordinator->keep_leases(
		lease('heir', 'active', slug => 'crab', createdAt => '2026-05-08T07:00:00Z'),
		lease('changed', 'failed', class => 'big'),
		lease('sampled', 'active', %sample),
		lease('free', 'released'));
	$node->wait_for(q{SELECT state = 'succeeded' FROM crabtel.runs WHERE id = 'free'});
	$coordinator->wait_for_requests(2, '/v1/runs');
	is( states(qw(changed free gone heir)),
		'active released active active',
		'the poll passes over what is locked, and stores the rest');

	$commit->();
	$coordinator->wait_for_requests(3, '/v1/runs');
	is(states(qw(changed gone holder)), 'failed released released', 'a later poll catches up');
	is( $node->query(
			q{SELECT labels ->> 'team', labels ->> 'class' FROM crabtel.leases WHERE id = 'changed';
			  SELECT state, label FROM crabtel.runs WHERE id = 'held';
			  SELECT lease_id, crabtel.lease_id('crab') FROM crabtel.lease_samples}),
		"x|big\nsucceeded|mine\nsampled|heir",
		'and both changes count');
	$node->query('DELETE FROM crabtel.sources');
};

sub ingest
{
	my ($list, $workspace) = @_;

	return sprintf q{SELECT * FROM crabtel.ingest('crabbox', '%s', '%s', 'pipe')},
	  encode_json($list),
	  $workspace // 'default';
}

# Run $later until it waits for the open transaction of $earlier, then commit that.  Returns its output.
sub overlap
{
	my ($earlier, $later) = @_;
	my $commit = open_transaction($node, $earlier);
	my $psql = IPC::Run::start([ qw(psql -XAtq -d), $node->connstr('postgres'), '-c', $later ],
		'&>' => \my $output);

	$node->wait_for(
		q{SELECT true FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query = :'sql'},
		sql => $later);
	$commit->();
	$psql->finish;
	return $output =~ s/\n\z//r;
}

subtest 'two writers at once' => sub {
	my $lease =
	  q{SELECT state, labels, (SELECT count(*) FROM crabtel.lease_samples WHERE lease_id = id)
		FROM crabtel.leases WHERE id = 'both'};
	my $run = q{SELECT state, label, command FROM crabtel.runs WHERE id = 'run_both'};

	is( overlap(
			ingest([ { id => 'both', org => 'o' } ]),
			ingest([ { id => 'both', class => 'c' } ])),
		'1|0',
		'a lease that is new to both is accepted');
	is($node->query($lease), 'active|{"org": "o", "class": "c"}|0', 'and both count');
	overlap(ingest([ { id => 'both', org => 'p' } ]), ingest([ { id => 'both', class => 'd' } ]));
	is($node->query($lease), 'active|{"org": "p", "class": "d"}|0', 'as for a known lease');
	overlap(
		q{SELECT crabtel.record_sample('both', '{"load1": 1}')},
		ingest(
			[ { id => 'both', telemetry => { capturedAt => '2026-05-07T07:41:00Z', load1 => 2 } } ])
	);
	is($node->query($lease), 'active|{"org": "p", "class": "d"}|2', 'and beside a heartbeat');
	overlap(q{UPDATE crabtel.leases SET labels = '{"team": "x"}' WHERE id = 'both'},
		ingest([ { id => 'both', org => 'q' } ]));
	is($node->query($lease), 'active|{"org": "q", "team": "x"}|2', 'and beside an UPDATE');
	overlap(q{UPDATE crabtel.leases SET state = 'failed' WHERE id = 'both'},
		ingest({ leases => [] }));
	like($node->query($lease), qr/^failed/, 'a lease that has just ended is not ended again');

	overlap(
		ingest([ { id => 'run_both', label => 'one' } ]),
		ingest([ { id => 'run_both', command => ['make'] } ]));
	is($node->query($run), 'running|one|{make}', 'a run that is new to both');
	overlap(q{SELECT crabtel.finish_run('run_both', 0)},
		ingest([ { id => 'run_both', state => 'running', label => 'two' } ]));
	is($node->query($run), 'succeeded|two|{make}', 'a run that has just finished stays so');

	for my $id (qw(theirs run_theirs))
	{
		like(
			overlap(
				ingest([ { id => $id } ], 'other'),
				ingest([ { id => $id, state => 'failed' } ])),
			qr/another workspace.*^0\|1\z/ms,
			"$id: an id that another workspace has just taken is refused");
	}
};

sub post
{
	my ($path, $body, $token) = @_;

	return $node->request(POST => $path, token => $token // $writer, json => $body);
}

sub get
{
	my ($path) = @_;

	return $node->request(GET => $path, token => $writer)->{json};
}

subtest "the client's run events" => sub {
	my $run =
	  '/v1/runs/' . post('/v1/runs', { leaseID => q{}, command => ['make'] })->{json}{run}{id};
	my $send = sub { post("$run/events", { type => @_ }) };

	$node->add_lease(
		'box', undef,
		workspace_id => 'acme',
		provider => 'aws',
		labels => '{"owner": "ann", "org": "crabs"}');
	$node->add_lease('spare', undef, workspace_id => 'acme', state => 'released');

	my $answer = $send->('stdout', data => 'a secret');
	is("$answer->{status} $answer->{json}{event}{type}", '201 stdout', 'any event is taken');
	for my $lease (qw(unknown theirs))
	{
		$answer = $send->('lease.created', leaseID => $lease);
		is( "$answer->{status} $answer->{json}{error}",
			'400 invalid_lease_id',
			"lease $lease is refused, and not by the 404 after which the client sends no more");
	}
	is(post("$run/events", { type => 'run.failed' }, $node->add_member(@$_[ 0 .. 2 ]))->{status},
		$_->[3], "$_->[0] cannot end the run")
	  for [qw(rob reader acme 403)], [qw(eve writer other 404)];

	$send->('lease.created', leaseID => 'box');
	is_deeply([ @{ get($run)->{run} }{qw(leaseID state)} ],
		[qw(box running)], 'lease.created brings the lease');
	$send->('run.failed', message => 'no capacity');
	my $failed = get($run)->{run};
	ok($failed->{state} eq 'failed' && $failed->{endedAt} && !exists $failed->{exitCode},
		'run.failed ends the run, without an exit code');
	is($send->(@$_)->{status}, 201, "a late $_->[0] is taken")
	  for ['run.failed'], [ 'lease.created', leaseID => 'spare' ];
	is_deeply(get($run)->{run}, $failed, 'and changes nothing');
};

subtest "the client's filters" => sub {
	my %found = (
		'leases?provider=aws' => 1,
		'leases?provider=gcp' => 0,
		'leases?view=current' => 1,
		'leases?owner=ann&org=crabs' => 1,
		'leases?org=squids' => 0,
		'runs?owner=ann&org=crabs' => 1,
		'runs?owner=bob' => 0);

	is(scalar @{ get("/v1/$_")->{s/\?.*//r} }, $found{$_}, $_) for sort keys %found;
};

done_testing();
