# Runs reach the server over HTTP once, whatever happens to it, and no build fails for it.
use strict;
use warnings;

use Crabtel::Command;
use Crabtel::Operator;
use Crabtel::Portal;
use Crabtel::SilentListener;
use Crabtel::Wait;
use JSON::PP qw(decode_json);
use PostgreSQL::Test::Utils;
use Sys::Hostname;
use Test::More;

my $node = Crabtel::Portal->launch('main');
my $folder = PostgreSQL::Test::Utils::tempdir;
my %tokens = map {
	$node->add_member($_, 'writer', $_);
	($_ => $node->query("SELECT crabtel.create_token('$_', scopes => '{runs}')"))
} qw(acme rival);
my $silent = Crabtel::SilentListener->new;
my %hanging = (CRABTEL_URL => 'http://127.0.0.1:' . $silent->port, CRABTEL_TIMEOUT => 0.1);

# A loaded machine may need more than the usual two seconds.
@ENV{qw(CRABTEL_URL CRABTEL_TOKEN CRABTEL_TIMEOUT)} = ($node->url('/'), $tokens{acme}, 60);

sub of_run
{
	my ($call, $columns) = @_;

	return $node->query(
		"SELECT $columns FROM crabtel.runs LEFT JOIN crabtel.run_profiles ON run_id = id WHERE id = :'id'",
		id => $call->{id});
}

sub await_file
{
	my ($name) = @_;

	return (qw(-- sh -c), 'until [ -e "$0" ]; do sleep 0.02; done', "$folder/$name");
}

subtest 'a runner that nobody has registered' => sub {
	my $call = measured(
		{
			GITHUB_ACTIONS => 'true',
			GITHUB_SHA => 'abc',
			GITHUB_REF_NAME => '7/merge',
			GITHUB_HEAD_REF => 'fix',
			GITHUB_JOB => 'test'
		},
		qw(--processes --label pool=big --label job= --),
		known_load(),
		qw(together 32),
		"caf\xE9 caf\xC3\xA9");

	like($call->{stderr}, qr/\Acrabtel: run_\w+ exit=0 .* method=\w+\n\z/, 'gets one closing line');
	is( of_run($call, 'workspace_id, lease_id, state, exit_code'),
		'acme|' . hostname . '|succeeded|0',
		'and a lease named for it');
	is( of_run($call, 'labels'),
		'{"ci": "github", "pool": "big", "branch": "fix", "commit": "abc"}',
		'with the labels');
	is(of_run($call, 'command[4]'), "caf\\xE9 caf\xC3\xA9",
		'a byte that is not UTF-8 is spelt out');
	is(of_run($call, 'extract(epoch FROM ended_at - started_at) = wall_seconds::numeric'),
		't', 'it lasts as long as its command');

	my $stored = decode_json(
		of_run($call, q{to_jsonb(run_profiles) || jsonb_build_object('exit_code', exit_code)}));
	is_deeply({ %{ $call->{figures} }{ keys %$stored } },
		$stored, '--json has what run_profiles has');
	is( $node->query(
			q{SELECT max(peak_memory_bytes) FROM crabtel.run_series WHERE run_id = :'id'},
			id => $call->{id}),
		$stored->{peak_memory_bytes},
		'the series has the peak');
	is($node->query(q{SELECT processes FROM crabtel.run_processes WHERE name = 'known_load'}),
		4, 'and the processes are there');
	is_deeply([spooled], [], 'nothing stays in the spool');
};

subtest 'the labels of other systems' => sub {
	for my $case (
		[
			gitlab => GITLAB_CI => 'true',
			CI_COMMIT_REF_NAME => 'b',
			CI_COMMIT_SHA => 'c',
			CI_JOB_NAME => 'j'
		],
		[
			buildkite => BUILDKITE => 'true',
			BUILDKITE_BRANCH => 'b',
			BUILDKITE_COMMIT => 'c',
			BUILDKITE_LABEL => 'j'
		])
	{
		my ($name, %variables) = @$case;

		is_deeply(measured(\%variables, qw(-- true))->{figures}{labels},
			{ ci => $name, branch => 'b', commit => 'c', job => 'j' }, $name);
	}
};

subtest 'two tenants on hosts of one name, at once' => sub {
	my @calls = map { start_crabtel({ CRABTEL_TOKEN => $tokens{$_} }, qw(run shared-name -- true)) }
	  qw(acme rival) x 3;

	finish_crabtel($_) for @calls;
	is( $node->query(
			q{SELECT runs.workspace_id, count(*), count(DISTINCT lease_id) FROM crabtel.runs
			JOIN crabtel.leases ON (leases.id, leases.workspace_id) = (lease_id, runs.workspace_id)
			WHERE slug = 'shared-name' GROUP BY 1 ORDER BY 1}),
		"acme|3|1\nrival|3|1",
		'each get one lease of their own');
};

subtest 'the closing line compares' => sub {
	my @command = (qw(-- sh -c), '"$0" spike "$SIZE"', known_load());

	crabtel({ SIZE => 16 }, 'run', @command) for 1, 2;
	like(
		crabtel({ SIZE => 64 }, qw(run --label commit=0123456789abcdef), @command)->{stderr},
		qr/; .*memory \+\d{3}% since 0123456789\b.*, against 2 earlier runs\n\z/,
		'with the same command before');
};

subtest 'a server that hangs' => sub {
	my $call = crabtel(\%hanging, qw(run -- sh -c), 'exit 3');
	my $ended = $node->query('SELECT now()');

	is($call->{status}, 3, 'costs the command nothing');
	like(
		$call->{stderr},
		qr/\A[^\n]*exit=3[^\n]*\ncrabtel: \w+ is not recorded yet: the server did not answer in time; it waits in \S+\n\z/,
		'one line says so');
	is(crabtel(\%hanging, qw(run --strict -- true))->{status}, 125, '--strict makes it an error');
	is(crabtel(\%hanging, qw(run --strict -- false))->{status},
		1, 'unless the command has one of its own');

	my ($name) = grep { /$call->{id}/ } spooled;
	my $report = slurp_file("$ENV{CRABTEL_SPOOL}/$name");
	crabtel({ CRABTEL_TOKEN => $tokens{rival} }, qw(run -- true));
	like(
		crabtel({ CRABTEL_TOKEN => $tokens{rival} }, 'flush')->{stderr},
		qr/3 more .* another credential/,
		'another tenant leaves them alone');
	is(scalar(spooled), 3, 'in the spool');

	crabtel(qw(run -- true));
	is(crabtel('flush')->{status}, 0, 'later calls send them');
	is(of_run($call, "workspace_id, state, exit_code, ended_at < '$ended'"),
		'acme|failed|3|t', 'with their own times');

	append_to_file("$ENV{CRABTEL_SPOOL}/$name", $report);
	my $before = $node->query('SELECT count(*), max(xmin::text::bigint) FROM crabtel.runs');
	is(crabtel('flush')->{stdout}, "sent=1 waiting=0 refused=0\n", 'one that is sent again');
	is($node->query('SELECT count(*), max(xmin::text::bigint) FROM crabtel.runs'),
		$before, 'changes nothing');
};

subtest 'a server that refuses' => sub {
	my $call = crabtel({ CRABTEL_TOKEN => 'crb_wrong' }, qw(run -- true));

	like(
		"$call->{status} $call->{stderr}",
		qr/\A0 .*401.*CRABTEL_TOKEN is unknown/s,
		'fails no build');
	is(crabtel({ CRABTEL_TOKEN => 'crb_wrong' }, 'flush')->{status}, 1, 'but a flush');
	crabtel('flush');
	is(of_run($call, 'state'), 'succeeded', 'the run arrives with a better token');

	like(
		crabtel('run', 'x' x 300, qw(-- true))->{stderr},
		qr/400.*"lease" is missing, or has over 255 bytes; it is kept/,
		'a bad report is told why');
	is(crabtel('flush')->{stdout}, "sent=0 waiting=0 refused=0\n", 'and is not sent again');
};

subtest 'the spool' => sub {
	my $spool = "$folder/full";

	mkdir $spool;
	append_to_file("$spool/notes.txt", 'mine');
	for my $number (1 .. 1000)
	{
		my $path = sprintf '%s/run_%012x.00000000.finished', $spool, $number;

		append_to_file($path, '{}');
		utime $number, $number, $path;
	}
	like(
		crabtel({ %hanging, CRABTEL_SPOOL => $spool }, qw(run -- true))->{stderr},
		qr/is full and has dropped its oldest/,
		'is bounded');
	is_deeply(
		[ (spooled($spool))[ 0, 1 ], scalar spooled($spool) ],
		[ 'notes.txt', 'run_000000000002.00000000.finished', 1001 ],
		'to 1,000 reports');

	my %nowhere = (CRABTEL_SPOOL => "$spool/notes.txt/spool");
	like(
		crabtel({ %hanging, %nowhere }, qw(run -- true))->{stderr},
		qr/nor could it be kept/,
		'says when it cannot be written');
	is(of_run(crabtel(\%nowhere, qw(run -- true)), 'state'),
		'succeeded', 'and is not needed while the server answers');
};

subtest 'a client that goes silent' => sub {
	my @calls = map { start_crabtel('run', await_file($_)) } qw(killed frozen);
	my $states =
	  q{SELECT string_agg(state, ' ' ORDER BY command[4] DESC) FROM crabtel.runs WHERE command[4] ~ '(killed|frozen)$'};

	$node->wait_for("SELECT ($states) = 'running running'");
	kill 'KILL', $calls[0]{pid};
	kill 'STOP', $calls[1]{pid};
	$node->query(q{ALTER SYSTEM SET crabtel.run_lost_after = '200ms'; SELECT pg_reload_conf()});
	ok($node->wait_for("SELECT ($states) = 'lost lost'"), 'is lost');

	append_to_file("$folder/frozen", q{});
	kill 'CONT', $calls[1]{pid};
	finish_crabtel($_) for @calls;
	is($node->query($states), 'lost succeeded', 'and a late finish still counts');
};

subtest 'the other subcommands' => sub {
	my %member = (CRABTEL_TOKEN => $node->add_token('acme'));

	like(crabtel(\%member, 'history', 'shared-name')->{stdout},
		qr/\A *run +\| +lease .*\n[-+]+\n(?:.*shared-name.*succeeded.*\d[KM]iB +\| - +-\n){3}\z/,
		'history');
	like(crabtel(\%member, 'status')->{stdout}, qr/^ shared-name +\|/m, 'status');
	is(crabtel(\%member, 'status', 'shared-name')->{stdout}, "no signal\n", 'status of a lease');

	my $call =
	  crabtel({ %member, input => qq({"op":"x","unix":1778139738}\n{}\n) }, qw(ingest forkd_audit));
	like(
		"$call->{status} $call->{stdout}$call->{stderr}",
		qr/\A3 accepted=1 rejected=1\n.*line 2: "op" is missing/,
		'ingest');
	like(crabtel($_)->{stderr}, qr/403/, "$_ is not for a token of scope runs")
	  for qw(status history);
};

subtest 'a lease that is registered' => sub {
	my %leases =
	  map { $_ => $node->query("SELECT crabtel.create_token('$_', scopes => '{leases}')") }
	  qw(acme rival);
	my $register = sub {
		my ($tenant, %json) = @_;

		return $node->request(POST => '/v1/leases', token => $leases{$tenant}, json => \%json);
	};
	my $id = $register->('acme', slug => 'big', labels => { pool => 'arm' })->{json}{lease}{id};

	is($register->('acme', slug => 'big', provider => 'metal')->{json}{lease}{id},
		$id, 'is one, if sent again');
	is($register->('rival', id => $id, state => 'released')->{status},
		409, 'is not for another tenant to change');
	is($register->('acme', slug => 'big', host => '127.0.0.1')->{status},
		400, 'cannot be made a sampled one');
	is( $node->query(
			q{SELECT workspace_id, provider, state, labels FROM crabtel.leases WHERE slug = 'big'}),
		'acme|metal|active|{"pool": "arm"}',
		'has all that was given');
	is(of_run(crabtel(qw(run big -- true)), 'lease_id'), $id, 'and takes runs');
};

subtest 'through libpq' => sub {
	local $ENV{CRABTEL_URL} = q{};
	local $ENV{PGPORT} = $node->port;

	is(of_run(crabtel(qw(run -- true)), 'state, wall_seconds < 60'),
		'succeeded|t', 'no lease is needed either');

	$node->query('ALTER SYSTEM RESET crabtel.run_lost_after');
	my $call = start_crabtel(qw(run shared-name-2), await_file('never'));
	is(finish_crabtel($call)->{status}, 125, 'but one that is named must exist');

	$node->add_lease('box');
	$call = start_crabtel(
		qw(run box -- sh -c),
		'touch "$0.began"; until [ -e "$0" ]; do sleep 0.02; done; exit 4',
		"$folder/stopped");
	wait_until('the command', sub { -e "$folder/stopped.began" });
	$node->stop;
	append_to_file("$folder/stopped", q{});
	is(finish_crabtel($call)->{status}, 4, 'a server that is down at the end');
	$node->start;
	crabtel('flush');
	is(of_run($call, 'state, exit_code'), 'failed|4', 'does not lose the exit code');
};

unlike(complaints($node), qr/deadlock|by signal|leak/, 'nothing deadlocks, crashes or leaks');

done_testing;
