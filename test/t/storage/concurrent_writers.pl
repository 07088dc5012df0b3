# Writers neither deadlock nor count twice, whichever kinds arrive together.  SEED picks another order.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::History;
use Crabtel::Operator;
use JSON::PP   qw(encode_json);
use List::Util qw(shuffle);
use Test::More;

my $WRITERS = 8;
my $SANDBOXES = 1200;
my $START = (int(time / 3600) - 3) * 3600;
my $RANGE = "to_timestamp($START), to_timestamp($START + 7200)";

# A writer that waited for an open transaction would otherwise do so for ever.
my $node = Crabtel::Cluster->launch('main', lock_timeout => '1min');

sub event
{
	my ($box, $second, $type, %more) = @_;

	return { ts => $START + $box + $second, sandbox_id => "box-$box", type => $type, %more };
}

# For each kind, the record of a sandbox.
my %RECORDS = (
	started => sub {
		event($_, 0, 'sandbox.running',
			metadata => { template => 't' . $_ % 3, boot_ms => $_ / 8 });
	},
	ended => sub { event($_, 20, $_ % 5 ? 'sandbox.deleted' : 'vm.died') },
	boot_events => sub {
		+{
			ts => $START + $_,
			sandbox_id => "box-$_",
			template => 't' . $_ % 3,
			boot_ms => $_ / 8
		};
	},
	sandbox_metrics =>
	  sub { +{ ts => $START + $_ + 5, sandbox_id => "box-$_", cpu_pct => $_ % 100 } },
	pandastack => sub { +{ id => "box-$_", cpu => 1 + $_ % 4, metadata => { team => $_ % 7 } } },);

sub load_sql
{
	my ($workspace, $what, @boxes) = @_;

	return spans_sql($workspace, @boxes) if $what eq 'spans';

	my $kind = $what =~ /started|ended/ ? 'sandbox_events' : $what;
	my $body = join "\n", map { encode_json($RECORDS{$what}->()) } @boxes;

	return "SELECT crabtel.ingest('$kind', '$body', '$workspace');\n";
}

sub spans_sql
{
	my ($workspace, @boxes) = @_;

	return qq{INSERT INTO crabtel.spans (ts, workspace_id, trace_id, span_id, name)
		SELECT to_timestamp($START), '$workspace', md5(box::text), left(md5(box::text), 16), 'boot'
		FROM unnest(ARRAY[${\ join ',', @boxes}]) AS box;\n};
}

sub contents_of
{
	my ($workspace) = @_;
	my $rows = "WHERE workspace_id = '$workspace'";

	return [ split /\n/, $node->query(<<~"SQL") ];
		SET extra_float_digits = -4;
		SELECT count(*), sum(hashtext((id, template, status, status_at, vcpus, labels)::text)) FROM crabtel.sandboxes $rows;
		SELECT count(*), count(DISTINCT (sandbox_id, seq)), max(seq), sum(hashtext((ts, sandbox_id, type, metadata)::text))
		FROM crabtel.sandbox_events $rows;
		SELECT count(*), sum(hashtext((ts, sandbox_id, template, boot_ms)::text)) FROM crabtel.boot_events $rows;
		SELECT count(*) FROM crabtel.spans $rows;
		SELECT * FROM crabtel.overview('$workspace', $RANGE);
		SELECT * FROM crabtel.usage_report('$workspace', $RANGE, 'team');
		SELECT * FROM crabtel.boot_stats('$workspace', $RANGE);
		SQL
}

sub deferred_in
{
	my ($workspace) = @_;

	return $node->query(
		q{SELECT count(*) FROM crabtel_private.deferred_writes WHERE workspace_id = :'workspace'},
		workspace => $workspace);
}

note 'SEED=', srand($ENV{SEED} // 1);

subtest 'eight writers give what one gives' => sub {
	my @loads;

	# Every kind has all sandboxes, in an order of its own.  Repeats change nothing where they come twice.
	for my $what (sort(keys %RECORDS), qw(spans spans sandbox_metrics))
	{
		my @boxes = shuffle 1 .. $SANDBOXES;

		push @loads, [ $what, splice @boxes, 0, 1 + rand 1100 ] while @boxes;
	}
	$node->query(join q{}, map { load_sql('serial', @$_) } @loads);

	# Some transactions have several loads, and some are first rolled back.
	my @scripts = (q{}) x $WRITERS;
	@loads = shuffle @loads;
	for (my $turn = 0; @loads; $turn++)
	{
		my $sql = join q{}, map { load_sql('concurrent', @$_) } splice @loads, 0, 1 + rand 2;

		$scripts[ $turn % $WRITERS ] .=
		  (rand 4 < 1 ? "BEGIN; $sql ROLLBACK;" : q{}) . "BEGIN; $sql COMMIT;";
	}
	is $_->(), q{}, 'a writer ends without an error' for map { start_sql($node, $_) } @scripts;

	my $serial = contents_of('serial');
	like "@$serial[0 .. 3]", qr/\A1200\|\S+ 2400\|2400\|2\|\S+ 1200\|\S+ 1200\z/,
	  'the serial load has one boot and two events for each sandbox';
	is_deeply contents_of('concurrent'), $serial,
	  'so has the concurrent one, as soon as all have committed';
};

for my $pair (
	[qw(started boot_events)], [qw(started sandbox_metrics)],
	[qw(boot_events pandastack)], [qw(spans spans)])
{
	subtest "@$pair, in opposite orders" => sub {
		my ($first, $second) = @$pair;
		my @sessions = map { $node->background_psql('postgres') } 1, 2;
		my @halves = ([ 1 .. 60 ], [ 61 .. 120 ]);

		$sessions[$_]->query_safe('BEGIN;' . load_sql("@$pair", $pair->[$_], @{ $halves[$_] }))
		  for 0, 1;
		$sessions[$_]->query_safe(load_sql("@$pair", $pair->[$_], @{ $halves[ 1 - $_ ] })) for 0, 1;
		$_->query_safe('COMMIT') for @sessions;
		$_->quit for @sessions;

		$node->query(load_sql("@$pair, serial", $_, 1 .. 120)) for $first, $second;
		is_deeply contents_of("@$pair"), contents_of("@$pair, serial"),
		  'give what they give in turn';
		is deferred_in("@$pair"), 0, 'and leave nothing deferred';
	};
}

subtest 'a creator that is rolled back' => sub {
	my $creator = $node->background_psql('postgres');

	$creator->query_safe('BEGIN;' . load_sql('undone', $_, 1, 2)) for 'started';
	$creator->query_safe(load_sql('undone', 'spans', 1, 2));
	$node->query(load_sql($_, 'sandbox_metrics', 1)
		  . load_sql($_, 'boot_events', 2)
		  . load_sql($_, 'spans', 2, 3))
	  for 'undone', 'undone, serial';
	isnt deferred_in('undone'), 0, 'holds up what others wrote of its sandboxes';
	$creator->query_safe('ROLLBACK');
	$creator->quit;

	$node->wait_for(q{SELECT NOT EXISTS (TABLE crabtel_private.deferred_writes)});
	is_deeply contents_of('undone'), contents_of('undone, serial'), 'until the keeper applies it';
};

subtest 'an uncommitted UPDATE of a sandbox' => sub {
	my $folder = PostgreSQL::Test::Utils::tempdir_short();
	my $events =
	  q{SELECT string_agg(sandbox_id || ' ' || seq || ' ' || type, ', ' ORDER BY sandbox_id, seq)
		FROM crabtel.sandbox_events WHERE workspace_id = 'held'};
	my $append = sub {
		my ($second, $type) = @_;

		PostgreSQL::Test::Utils::append_to_file("$folder/events.jsonl",
			encode_json(event($_, $second, $type)) . "\n")
		  for 1, 2;
		$node->wait_for(
			q{SELECT count(*) = 1 FROM crabtel.sandbox_events WHERE workspace_id = 'held' AND sandbox_id = 'box-2' AND type = :'type'},
			type => $type);
	};

	$node->query(
		qq{ALTER SYSTEM SET crabtel.log_dirs = '$folder'; SELECT pg_reload_conf();
		INSERT INTO crabtel.sources (name, kind, location, workspace_id, poll_interval)
		VALUES ('events', 'sandbox_events', '$folder/events.jsonl', 'held', '20 ms')});
	$append->(0, 'sandbox.running');

	my $commit = open_transaction($node,
		q{UPDATE crabtel.sandboxes SET vcpus = 8 WHERE workspace_id = 'held' AND id = 'box-1'});
	$append->(1, 'sandbox.paused');
	$append->(2, 'sandbox.deleted');
	my $all = '1 sandbox.running, box-N 2 sandbox.paused, box-N 3 sandbox.deleted';
	is $node->query($events), 'box-1 1 sandbox.running, box-2 ' . $all =~ s/N/2/gr,
	  'does not stop the other sandboxes of its source';

	$node->query(
		q{UPDATE crabtel_private.deferred_writes SET deferred_at = deferred_at - interval '1 min'});
	like $node->query('SELECT detail FROM crabtel_private.deferred_write_checks'),
	  qr/\A2 records in workspace "held" .* sandbox "box-1"/, 'is named by a check of doctor()';

	$commit->();
	$node->wait_for(q{SELECT NOT EXISTS (TABLE crabtel_private.deferred_writes)});
	is $node->query($events), join(', ', map { "box-$_ " . $all =~ s/N/$_/gr } 1, 2),
	  'its own events follow in order';
	is $node->query(
		q{SELECT status, vcpus FROM crabtel.sandboxes WHERE workspace_id = 'held' AND id = 'box-1'}
	  ),
	  'deleted|8', 'and both changes count';
};

subtest 'a boot that a snapshot cannot see' => sub {
	my $session = $node->background_psql('postgres', on_error_stop => 0);

	$node->query(load_sql('snapshot', 'pandastack', 1));
	$session->query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
	$node->query(load_sql('snapshot', 'boot_events', 1));
	like $session->query(load_sql('snapshot', 'started', 1) . "\\echo :SQLSTATE\nROLLBACK"),
	  qr/40001\z/,
	  'is a serialization failure, and no second boot';
	$session->quit;
};

is $node->query('SELECT sum(deadlocks) FROM pg_stat_database'), 0,
  'the server has counted no deadlock';
unlike complaints($node), qr/deadlock|by signal|leak/, 'nor logged one, a crash or a leak';

done_testing;
