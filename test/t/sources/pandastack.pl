# PandaStack as it is: whose sandboxes its list holds, and the entries of its audit log.
use strict;
use warnings;

use Crabtel::FakePlatform;
use Crabtel::Portal;
use JSON::PP;
use POSIX qw(strftime);
use Test::More;

my $node = Crabtel::Portal->launch('main');
my $platform = Crabtel::FakePlatform->new;
my $now = strftime('%FT%TZ', gmtime);

# Each is "id" or "id@workspace".
sub sandboxes
{
	my (@names) = @_;
	my @list;

	for my $name (@names)
	{
		my ($id, $workspace) = split /@/, $name;

		push @list,
		  { id => $id, status => 'running', cpu => 2, metadata => { workspace => $workspace } };
	}
	return \@list;
}

sub live
{
	return $node->query(
		q{SELECT string_agg(id || '@' || workspace_id, ' ' ORDER BY id, workspace_id)
		  FROM crabtel.sandboxes WHERE status IS DISTINCT FROM 'deleted'});
}

sub poll
{
	my (@names) = @_;

	$platform->answer('/v1/sandboxes', sandboxes(@names));
	$platform->wait_for_requests(2);
	return live();
}

sub start_over
{
	$platform->answer('/v1/sandboxes', 'null');
	return $node->query('DELETE FROM crabtel.sources; DELETE FROM crabtel.sandboxes');
}

sub add_source
{
	my ($workspace, $options) = @_;

	start_over();
	return $node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, poll_interval, workspace_id, options)
		  VALUES ('panda', 'pandastack', :'url', '20 ms', :'workspace', :'options')},
		url => $platform->url,
		workspace => $workspace,
		options => $options // '{}');
}

sub post
{
	my ($token, $target, @records) = @_;

	return $node->request(
		POST => "/v1/ingest/$target",
		token => $token,
		content => join "\n",
		map { encode_json($_) } @records)->{json};
}

my $ann = $node->add_member('ann', 'writer', 'acme');
my $both = $node->add_member('both', 'writer', 'acme', 'beta');
my $admin = $node->add_member('boss', 'admin', 'default');

subtest 'a source in default' => sub {
	add_source('default');
	is(poll(qw(a@acme b@beta c)), 'a@acme b@beta c@default', 'sandboxes go to their workspaces');

	post($ann, 'pandastack?source=panda', sandboxes('own'));
	is( poll(qw(a@acme)),
		'a@acme own@acme',
		'they end when they leave the list, but not those that a tenant lists under the same name');

	$node->query(q{UPDATE crabtel.sources SET enabled = false});
	$platform->answer('/v1/sandboxes', 'null');
	$node->query(q{UPDATE crabtel.sources SET enabled = true, name = 'renamed'});
	is(poll(), 'own@acme', 'also after the source is renamed');
};

subtest 'the list meets the history of its sandboxes' => sub {
	my %metric = (ts => $now, mem_bytes => 1);

	add_source('default');
	post($admin, 'pandastack_events',
		{ time => $now, sandbox_id => 'a', type => 'sandbox.running' });
	post(
		$admin, 'sandbox_metrics',
		{ %metric, sandbox_id => 'b', workspace_id => 'beta' },
		{ %metric, sandbox_id => 'c', workspace_id => '_unknown' });
	is(poll(qw(a@acme b@beta c)), 'a@default b@beta c@_unknown', 'each has one row');
	is($node->query('SELECT sum(vcpus) FROM crabtel.sandboxes'), 6, 'which has its size');
	is(poll(), q{}, 'and ends');

	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, enabled)
		  VALUES ('events', 'pandastack_events', '/data/vms/*/events.jsonl', false)});
	is(poll('d@acme'), 'd@default', 'beside a source of events.jsonl, which names no workspace');
};

subtest 'an admin decides how far a source reaches' => sub {
	add_source('acme');
	is(poll(qw(a@acme b@beta)), 'a@acme b@acme', 'a source in another workspace stays there');
	add_source('acme', '{"follow_workspaces": true}');
	is(poll(qw(a@acme b@beta)), 'a@acme b@beta', 'unless it has the option');
	$node->query(q{UPDATE crabtel.sources SET options = '{}'});
	is(poll('a@acme'), 'a@acme', 'what it listed elsewhere ends even without the option');
	add_source('default', '{"follow_workspaces": false}');
	is(poll('a@acme'), 'a@default', 'the option also confines a source in default');
	like(
		(   $node->psql(
				'postgres', q{UPDATE crabtel.sources SET options = '{"follow_workspaces": "x"}'})
		)[2],
		qr/follow_workspaces of source "panda" is not true or false/,
		'a value that is neither is refused');
};

subtest 'a writer reaches only its workspaces' => sub {
	start_over();
	post($both, 'pandastack?source=cron', sandboxes(qw(a@acme b@beta c@gamma)));
	is(live(), 'a@acme b@beta c@acme', 'the rest stay in the workspace of the call');
	post($ann, 'pandastack?source=cron', []);
	is(live(), 'b@beta', 'another writer ends nothing beyond its own');
	post($both, 'pandastack', sandboxes('d@beta'));
	post($both, 'pandastack', []);
	is(live(), 'b@beta d@beta', 'a list that names no source ends nothing');
	post($both, 'pandastack?source=cron', []);
	is(live(), 'd@beta', 'one that does ends what it listed');
};

post($ann, 'pandastack', [ { id => 'child', metadata => { fork_parent_id => 'root' } } ]);
is($node->query(q{SELECT parent_id FROM crabtel.sandboxes WHERE id = 'child'}),
	'root', 'a child of a fork tree has its parent');

sub audit
{
	my ($query, @keys) = @_;
	my $entries = $node->request(GET => "/v1/audit?$query", token => $ann)->{json}{entries};

	return join "\n", sort map { join q{|}, @{$_}{ qw(method path status), @keys } } @$entries;
}

subtest 'audit entries' => sub {
	my %entry = (
		id => 7,
		ts => $now,
		workspace => 'acme',
		request_id => 'r1',
		method => 'POST',
		path => '/sandboxes/sb-1/exec',
		status => 500,
		actor => 'kim',
		meta => { why => 'test' });
	my %row = (ts => $now, action => 'login');

	is_deeply(
		[
			@{
				post(
					$ann, 'audit_log', \%entry,
					{ %entry, workspace => 'beta' },
					{ %entry, ts => undef })
			}{qw(accepted rejected)}
		],
		[ 1, 2 ],
		'an entry needs a time, and a workspace of the writer');
	is( $node->query(
			q{SELECT action, sandbox_id, detail, ok, metadata ->> 'why'
			  FROM crabtel.audit_log WHERE request_id = 'r1'}),
		'http.post|sb-1|POST /sandboxes/sb-1/exec|f|test',
		'it becomes a row');
	is( audit('actor=kim&since=' . ($^T - 60), qw(actor workspace)),
		'POST|/sandboxes/sb-1/exec|500|kim|acme',
		'and is given back as it came, since a Unix time');

	post(
		$ann,
		'audit_log',
		{ %row, method => 'PUT', path => '/a?access_token=hunter2', status => 201 },
		{ %row, metadata => '{"method": "DELETE", "path": "/b", "status": 204}' },
		{
			%row,
			method => 'password',
			status => 'fine',
			metadata => { path => [1], status => 'x' }
		});
	is( audit('action=login'),
		"DELETE|/b|204\nPUT|/a?access_token=***|201\n||0",
		'other rows keep the three keys, or have them empty');

	my $run = $node->request(POST => '/v1/runs', token => $ann, json => {})->{json}{run}{id};
	$node->request(POST => "/v1/runs/$run/finish", token => $ann, json => {});
	$node->wait_for(q{SELECT count(*) = 2 FROM crabtel.http_requests WHERE route LIKE '/v1/runs%'});
	is( audit('actor=ann'),
		"POST|/v1/runs/$run/finish|200\nPOST|/v1/runs|201",
		'a change over HTTP has those of its request');
};

done_testing();
