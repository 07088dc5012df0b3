# Sources that are TCP streams, and controls sent back along them.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakeCenter;
use Crabtel::FakePeer;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Sshd;
use PostgreSQL::Test::Utils;
use Crabtel::Wait;
use Test::More;
use Time::HiRes qw(sleep time);

my $MIB = 1024 * 1024;

my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.sample_interval' => '1h',
	'crabtel.sample_timeout' => '1min');
my $ingester = $node->worker_pid('ingester');

sub add_source
{
	my ($name, $location, %more) = @_;

	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, via_lease, options)
		  VALUES (:'name', :'kind', :'location', nullif(:'via', ''),
			  jsonb_build_object('idle_timeout', :'idle_timeout'))},
		name => $name,
		location => $location,
		kind => 'gempba',
		via => q{},
		idle_timeout => '10 min',
		%more);
	return;
}

# A center that a new source has connected to.
sub connected_center
{
	my ($name, %more) = @_;
	my $center = Crabtel::FakeCenter->new(version => delete $more{version} // 1);

	add_source($name, $center->location, %more);
	$center->accept_client;
	return $center;
}

sub status
{
	my ($name, $columns) = @_;

	return $node->query(qq{SELECT $columns FROM crabtel.source_status WHERE name = :'name'},
		name => $name);
}

sub wait_for_status
{
	my ($name, $condition) = @_;

	return $node->wait_for(qq{SELECT $condition FROM crabtel.source_status WHERE name = :'name'},
		name => $name);
}

# Wait until the center's latest frame is stored; return the numbers of all that are.
sub stored_frames
{
	my ($name, $center) = @_;

	return $node->wait_for(
		q{SELECT string_agg(seq_no::text, ' ' ORDER BY seq_no)
		  FROM crabtel.worker_frames JOIN crabtel.jobs ON id = job_id
		  WHERE source = :'name' HAVING max(seq_no) = :latest},
		name => $name,
		latest => $center->seq_no);
}

sub rejects
{
	my ($name) = @_;

	return $node->query(q{SELECT line, reason FROM crabtel.rejects WHERE source = :'name'},
		name => $name);
}

sub remove_sources
{
	$node->query('DELETE FROM crabtel.sources');
	return;
}

# Send a control; return what the center receives.
sub control
{
	my ($name, $center, $arguments) = @_;

	wait_for_status($name, q{state = 'connected' AND accepted > 0});
	$node->query(qq{SELECT crabtel.send_control(:'name', $arguments)}, name => $name);
	return $center->receive_line =~ s/\n\z//r;
}

sub refusal
{
	my ($sql) = @_;

	return ($node->psql('postgres', $sql))[2];
}

$node->add_lease('box', Crabtel::Sshd->new);
for my $route ([ direct => q{} ], [ tunnelled => 'box' ])
{
	my ($name, $via) = @{$route};

	subtest "a $name stream" => sub {
		my $center = connected_center($name, via => $via);

		$center->broadcast;
		$center->broadcast(padding => 6 * $MIB);
		is stored_frames($name, $center), '1 2', 'is read';
		is control($name, $center, q{'SET_NODE_INTERVAL_MS', 100}),
		  '{"kind":"set_node_interval_ms","value":100}', 'carries a control';

		$center->broadcast;
		$center->hang_up;
		$center->accept_client;
		$center->broadcast;
		is stored_frames($name, $center), '1 2 3 4', 'is read to its end, and opened again';
		ok wait_for_status($name, q{state = 'connected' AND last_error IS NULL}),
		  'which clears the error';

		remove_sources();
		is $center->receive_line, q{}, 'is closed with its source';
	};
}

subtest 'a center that keeps hanging up' => sub {
	my $center = connected_center('flaky');
	my $pause;

	for (1 .. 4)
	{
		my $start = time;

		$center->hang_up;
		$center->accept_client;
		$pause = time - $start;
	}
	cmp_ok $pause, '>', 0.9, 'is tried less and less often';
	is scalar log_lines($node, qr/could not read source "flaky"/), 1, 'and logged once';

	undef $center;
	ok wait_for_status('flaky', q{state = 'retrying' AND last_error ~* 'refused'}),
	  'when it is gone, the status says so';
	like refusal(q{SELECT crabtel.send_control('flaky', 'pause')}), qr/is not connected/,
	  'and controls are refused';
	remove_sources();
};

subtest 'a stream that goes silent in an object' => sub {
	my $center = connected_center('silent', idle_timeout => '1 s');
	my $whole = $center->next_line;
	my ($head, $tail) = unpack 'a40 a*', $center->next_line;

	$center->send_text($whole . $head);
	is $center->receive_line, q{}, 'is dropped';
	$center->accept_client;
	$center->send_text($tail . $center->next_line);
	is stored_frames('silent', $center), '1 3', 'its piece is not joined to the next connection';
	like rejects('silent'), qr/^2\|.*cut off/m, 'but rejected';
	is scalar log_lines($node, qr/gone silent in the middle of a line/), 1, 'the log says why';
	remove_sources();
};

subtest 'a commit that outlasts the idle timeout' => sub {
	$node->query(
		q{CREATE TABLE gate ();
		  GRANT SELECT ON gate TO PUBLIC;
		  CREATE FUNCTION wait_for_gate() RETURNS trigger LANGUAGE plpgsql AS $$
		  BEGIN
			  WHILE NOT EXISTS (SELECT FROM public.gate) LOOP
				  PERFORM pg_sleep(0.05);
			  END LOOP;
			  RETURN NULL;
		  END $$;
		  CREATE TRIGGER slow AFTER INSERT ON crabtel_private.jobs EXECUTE FUNCTION wait_for_gate()});

	my $center = connected_center('slow', idle_timeout => '2 s');
	my $whole = $center->next_line;
	my ($head, $tail) = unpack 'a40 a*', $center->next_line;

	$center->send_text($whole . $head);
	$node->wait_for(q{SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = :pid},
		pid => $ingester);
	$center->send_text($tail);
	sleep 2.1;
	$node->query('INSERT INTO gate DEFAULT VALUES');
	wait_for_status('slow', 'accepted + rejected = 2');
	is status('slow', 'accepted'), 2, 'is not taken for silence';
	remove_sources();
};

subtest 'while the tables are locked' => sub {
	my $lines = 1000;
	my $center = connected_center('drained');
	my $locked = PostgreSQL::Test::Utils::tempdir() . '/locked';
	my $auditor = Crabtel::FakePeer->new(
		sub {
			my ($socket) = @_;
			my $padding = 'x' x 50_000;

			wait_until('the lock', sub { -e $locked });
			print {$socket} qq({"op":"exec","detail":"$_","unix":1778139738,"x":"$padding"}\n)
			  for 1 .. $lines;
			sysread $socket, my $nothing, 1;
		});

	# Adding a source writes to the audit log, so it comes before the lock.
	add_source('audit', 'tcp://127.0.0.1:' . $auditor->port, kind => 'forkd_audit');
	my $unlock = open_transaction($node, 'LOCK crabtel.worker_frames, crabtel.audit_log');
	my $before = private_memory($ingester);

	PostgreSQL::Test::Utils::append_to_file($locked, q{});
	$center->broadcast(padding => 100_000) for 1 .. $lines;
	ok wait_for_status('drained', q{state = 'blocked' AND skipped > 0}),
	  'a center is drained, and lines are counted as skipped';
	ok wait_for_status('audit', qq{state = 'blocked' AND lag_bytes > 4 * $MIB}),
	  'an audit sender is kept waiting';
	cmp_ok private_memory($ingester) - $before, '<', 40 * $MIB,
	  '150 MB on offer take little memory';

	$unlock->();
	stored_frames('drained', $center);
	ok wait_for_status('drained', "accepted + skipped = $lines"),
	  'afterwards every line is either stored or counted';
	is status('drained', 'rejected'), 0, 'and none was cut';
	wait_for_status('audit', "accepted = $lines");
	is $node->query(
		'SELECT count(*), count(DISTINCT detail) FROM crabtel.audit_log WHERE actor_type IS NULL'),
	  "$lines|$lines", 'the audit log has lost nothing';
	remove_sources();
};

subtest 'a line past 128 MiB' => sub {
	my $center = connected_center('huge');

	$center->broadcast;
	$center->send_text('{"padding":"');
	$center->send_text('x' x $MIB) for 1 .. 130;
	$center->send_text(qq("}\n));
	$center->broadcast;
	is stored_frames('huge', $center), '1 2', 'costs no other line';
	is rejects('huge'), '2|the line is too long: the limit is 128 MiB', 'is one reject';
	ok wait_until('less memory', sub { private_memory($ingester) < 64 * $MIB }),
	  'and its memory is given back';
	remove_sources();
};

subtest 'controls' => sub {
	my %centers = map { $_ => connected_center("schema $_", version => $_) } 1, 2;

	$_->broadcast for values %centers;
	for my $case (
		[ 1, q{'set_interval_ms', 1}, '{"kind":"set_worker_interval_ms","value":50}' ],
		[ 2, q{'set_worker_interval_ms', 9999999}, '{"kind":"set_interval_ms","value":600000}' ],
		[ 2, q{'Pause'}, '{"kind":"pause"}' ],
		[ 2, q{'mark', E'a "b"\n'}, '{"kind":"mark","label":"a \"b\"\n"}' ],
		[ 1, q{'be_node_sentinel', 3}, '{"kind":"be_node_sentinel","value":3}' ])
	{
		my ($schema, $arguments, $line) = @{$case};

		is control("schema $schema", $centers{$schema}, $arguments), $line,
		  "schema $schema is sent $line";
	}
	like refusal(q{SELECT crabtel.send_control('schema 1', 'pause')}),
	  qr/schema 1 has no control "pause"/, 'a control of the other schema is refused';
	like refusal(q{SELECT crabtel.send_control('schema 2', 'set_interval_ms', 'soon')}),
	  qr/needs a whole number/, 'and so is a bad value';

	for my $case (
		[ 0, 'sent', 'while the stream has the old one' ],
		[ 3, 'confirmed', 'once the stream has the new one' ])
	{
		my ($sentinel, $state, $when) = @{$case};

		$node->wait_for('SELECT every(sent_at IS NOT NULL) FROM crabtel.controls');
		$centers{1}->broadcast(sentinel => $sentinel);
		stored_frames('schema 1', $centers{1});
		is $node->query(q{SELECT state FROM crabtel.controls WHERE line ~ 'sentinel'}), $state,
		  "a change of sentinel is $state $when";
	}
	remove_sources();
};

is $node->worker_pid('ingester'), $ingester, 'one ingester did all this';
is scalar log_lines($node, qr/by signal|WARNING:|PANIC:/), 0, 'without a crash or a warning';

done_testing;
