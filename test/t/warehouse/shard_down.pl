# While a shard is down the others are shipped to, and it gets its rows when it is back.
use strict;
use warnings;

use Crabtel::ClickHouse;
use Crabtel::Cluster;
use Crabtel::FakePeer;
use Crabtel::History;
use Crabtel::Operator;
use Crabtel::Shipping;
use HTTP::Tiny;
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);
use Test::More;

my @shards = Crabtel::ClickHouse->cluster(3);
my $node = Crabtel::Cluster->launch('main');
my %keys = (
	sandboxes => 'cityHash64(workspace_id, sandbox_id)',
	sandbox_metrics => 'cityHash64(workspace_id, sandbox_id)',
	audit_log => 'row_id');

# Sixty sandboxes with odd names, each with a sample and an audit record.
sub write_rows
{
	my ($workspace, $age) = @_;

	return $node->query(
		q{CREATE TEMP TABLE boxes AS
		  SELECT now() - :'age'::interval AS ts, E'b\\\\\303\251''' || n AS id, n FROM generate_series(1, 60) AS n;
		  INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, mem_bytes) SELECT ts, :'workspace', id, n FROM boxes;
		  INSERT INTO crabtel.audit_log (ts, workspace_id, action, bytes) SELECT ts, :'workspace', 'exec', n FROM boxes},
		workspace => $workspace,
		age => $age // '0');
}

# Wait until all that is left is for the shards that are down.
sub wait_for_outage
{
	my ($words) = @_;

	return $node->wait_for(
		q{SELECT DISTINCT state, down_shards FROM crabtel.warehouse_status
		  WHERE starts_with(last_error, :'words')
			AND NOT EXISTS (SELECT FROM crabtel_private.dirty_ranges UNION ALL SELECT FROM crabtel_private.backlog)},
		words => $words);
}

sub rows_on
{
	my ($shard) = @_;

	return join q{ },
	  map { $shard->query("SELECT count() FROM crabtel.$_") } 'sandbox_metrics_local',
	  q{audit_log_local WHERE action = 'exec'};
}

sub report_error
{
	return ($node->psql('postgres', q{SELECT crabtel.usage_report('one', fleet => true)}))[2];
}

sub revive
{
	my ($shard) = @_;

	return $shard->restart->query('SYSTEM STOP MERGES');
}

register_warehouse(
	$node,
	url => $shards[0]->url,
	cluster => 'fleet',
	shard_urls => '{' . join(q{,}, map { $_->url } @shards) . '}');
$_->query('SYSTEM STOP MERGES') for @shards;
write_rows('one');
wait_for_shipping($node);
$node->query(q{SELECT crabtel.set_retention('audit_log', '100 days')});

my $overdue = q{SELECT count(*) FROM crabtel.audit_log WHERE workspace_id = 'old'};
my @before = map { rows_on($_) } @shards;

$shards[2]->stop;
write_rows($_) for qw(one two);
write_rows('old', '102 days');
is wait_for_outage('shard 3 is down'), 'retrying|{' . $shards[2]->url . '}',
  'the status names the shard that is down';
isnt rows_on($shards[$_]), $before[$_], 'another has got new rows' for 0, 1;
like $node->query(q{SELECT detail FROM crabtel.doctor() WHERE item = 'warehouse'}),
  qr/\Ashard 3 is down/, 'doctor() names it too';
like report_error(), qr/the warehouse could not answer/, 'a report fails';
$node->query('CALL crabtel.expire()');
is $node->query($overdue), 60, 'retention holds what it lacks';

$shards[0]->stop;
write_rows('two');
ok wait_for_outage('shards 1, 3 are down'), 'the server at "url" may be down too';
my $complete = rows_on($shards[1]);

$node->restart;
revive($shards[2]);
ok wait_for_outage('shard 1 is down'), 'one comes back, after a restart of the node';
my $resumed = rows_on($shards[2]);
isnt $resumed, $before[2], 'and gets its rows while the other stays away';

$node->query('UPDATE crabtel.warehouse SET enabled = false');
revive($shards[0]);
like report_error(), qr/a shard still lacks rows/, 'a report fails until the last has its rows';
$node->query('UPDATE crabtel.warehouse SET enabled = true');
wait_for_shipping($node);
is report_error(), q{}, 'and then succeeds';
is_deeply totals_of($shards[0]), totals_of($node), 'nothing is lost or doubled';
is rows_on($shards[1]) . rows_on($shards[2]), $complete . $resumed, 'the others had all theirs';
is $shards[0]->query('SELECT uniqExact(workspace_id, sandbox_id) FROM crabtel.sandboxes'), 180,
  'all sandboxes are there';

for my $store (sort keys %keys)
{
	is_deeply [ map { $_->query("SELECT DISTINCT $keys{$store} % 3 FROM crabtel.${store}_local") }
		  @shards ], [ 0 .. 2 ], "each row of $store is where the Distributed table puts it";
}
is $node->query('SELECT DISTINCT down_shards FROM crabtel.warehouse_status'), '{}', 'none is down';
$node->query('CALL crabtel.expire()');
is $node->query($overdue), 0, 'retention goes on';

# ClickHouse 18.16 would have refused all of the above with the setting.  This stands for a newer one.
my $inserts = PostgreSQL::Test::Utils::tempdir() . '/inserts';
my $newer = Crabtel::FakePeer->new(
	sub {
		my ($socket) = @_;
		my $head = do { local $/ = "\r\n\r\n"; <$socket> };
		my ($path, $length) = $head =~ /\APOST (\S+).*^Content-Length: (\d+)/msi;

		read $socket, my ($body), $length;
		append_to_file($inserts, "$path\n") if $path =~ /INSERT/;
		my $answer =
		  $shards[0]->request(POST => $path =~ s/&wait_for_async_insert=1//r, content => $body);

		$answer .= "\twait_for_async_insert\t\n"
		  if $body =~ /system\.settings.*wait_for_async_insert/;
		printf {$socket} "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s",
		  length $answer, $answer;
	});

register_warehouse($node, url => 'http://127.0.0.1:' . $newer->port, database => 'newer');
wait_for_shipping($node);
like slurp_file($inserts), qr/\A(?:.*&wait_for_async_insert=1\n)+\z/,
  'a server that can insert asynchronously is told to wait';

is scalar log_lines($node, qr/WARNING|by signal|keeper: error/), 0, 'the log is clean';

done_testing;
