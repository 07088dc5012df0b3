# Every SQL example of the manual runs as it is printed, and the recipes give the right answers.
#
# Each is rolled back, so no worker ever sees the hosts that it names.  What the examples read is
# set up here, on loopback.  Besides, this server cannot ask a name server.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::ClickHouse;
use Crabtel::Cluster;
use Crabtel::FakePeer;
use Crabtel::FakePlatform;
use Crabtel::Keys;
use Crabtel::Shipping;
use Cwd                qw(abs_path);
use IO::Compress::Gzip qw(gzip);
use IPC::Run;
use List::Util qw(pairvalues);
use PostgreSQL::Test::Utils;
use Test::More;

my $STATEMENT = qr/(?:SELECT|INSERT|UPDATE|DELETE|CALL|TABLE) [^`\n]*?crabtel\./;

my $clickhouse = Crabtel::ClickHouse->spawn;
my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $node = Crabtel::Cluster->new('main');

sub start_node
{
	system_or_bail(qw(cc -shared -fPIC test/lib/fake_resolver.c -ldl -o), "$folder/resolver.so");
	$node->configure(
		shared_preload_libraries => 'crabtel,pg_cron',
		'cron.host' => $node->host,
		'crabtel.log_dirs' => log_dir(),
		max_worker_processes => 16);

	local $ENV{LD_PRELOAD} = "$folder/resolver.so";
	$node->start;
	$node->query(<<~'SQL');
		CREATE DATABASE empty;
		CREATE EXTENSION crabtel;
		CREATE EXTENSION pg_cron;
		CREATE ROLE ops;
		CREATE ROLE runners IN ROLE crabtel_writer;
		CREATE ROLE alice LOGIN SUPERUSER;
		SQL
	$node->safe_psql('postgres', '\include contrib/fleet-of-nodes.sql');
	return;
}

# A GemPBA center that has sent one line, a Mitos cluster with one guest, and a warehouse.
sub add_peers
{
	my $center = Crabtel::FakePeer->new(
		sub {
			my ($socket) = @_;

			print {$socket}
			  qq({"version": 1, "ts": ${^T}000, "elapsed_seconds": 1, "workers": [], "nodes": []}\n);
			1 while readline $socket;
		});
	my $mitos = Crabtel::FakePlatform->new;

	$mitos->answer('/sandbox.v1.Sandbox/Processes',
		{ processes => [ { pid => 1, command => 'init' } ] });
	$mitos->answer(
		'/apis/mitos.run/v1/sandboxes',
		{
			items => [
				{
					metadata => { name => 'my-claim' },
					status => { phase => 'Ready', endpoint => $mitos->endpoint }
				}
			]
		});

	$node->query(
		<<~'SQL', center => $center->port, mitos => $mitos->url, token => secret_file('guest', 'token'));
		INSERT INTO crabtel.sources (name, kind, location, poll_interval, options) VALUES
			('solver', 'gempba', 'tcp://127.0.0.1:' || :center, NULL, '{}'),
			('mitos', 'mitos', :'mitos', '1 day',
				jsonb_build_object('sandbox_token_path', :'token', 'allowed_networks', '["127.0.0.1/32"]'::jsonb));
		SQL
	register_warehouse($node, url => $clickhouse->wait_ready->url);
	$node->wait_for(
		q{SELECT count(*) = 2 FROM crabtel.source_status WHERE accepted > 0 AND state IN ('connected', 'polling')}
	);
	wait_for_shipping($node);
	$node->query('UPDATE crabtel.warehouse SET enabled = false');
	return;
}

sub add_rows
{
	gzip(\'{"op": "exec", "unix": 1778139738}' => log_dir() . '/audit.jsonl.2.gz') or die 'no gzip';
	$node->query(<<~'SQL');
		INSERT INTO crabtel.leases (id, slug) VALUES ('runner-1', 'blue-crab');
		SELECT crabtel.report_run(jsonb_build_object(
			'run_id', 'run_1', 'key', md5(''), 'lease', 'blue-crab', 'command', '["make"]'::jsonb, 'method', 'proc',
			'started_at', now(), 'wall_seconds', 1, 'exit_code', 0));
		SELECT crabtel.create_token('crabtel_reader');
		UPDATE crabtel_private.tokens SET id = 'tok_3f2a9c0d71be';

		INSERT INTO crabtel.sandboxes (id, vcpus, labels)
		VALUES ('busy', 1e6, '{"team": "search"}'), ('idle', 0, '{"team": "ads"}');
		INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct, mem_bytes)
		SELECT ts, id, cpu, 1000
		FROM generate_series(now() - interval '10 min', now() + interval '10 min', '10 s') AS ts,
			(VALUES ('busy', 90), ('idle', 60)) AS loads (id, cpu);
		INSERT INTO crabtel.boot_events (template, boot_ms)
		SELECT 'python', CASE WHEN n <= 3 THEN 501 ELSE 500 END FROM generate_series(1, 1000) AS n;
		INSERT INTO crabtel.audit_log (action, target_id) VALUES ('sandbox.exec', 'busy');
		INSERT INTO crabtel.sandbox_events (sandbox_id, type) VALUES ('busy', 'vm.died');

		SELECT crabtel.set_retention('audit_log', '1000 years');
		INSERT INTO crabtel.audit_log (ts, action, ok, metadata) VALUES
			('2026-05-07 23:59:59.999999Z', 'kept', true, '{"path": "C:\\a \"b\"\n"}'),
			('2026-05-08 00:00Z', 'next day', NULL, NULL);
		SQL
	return;
}

# Blocks, then what follows psql's prompt, then statements within a line of text or of a shell.
sub examples_of
{
	my ($page) = @_;
	my $text = slurp_file($page);

	return $text =~ /^```sql\n(.*?)^```/gms, $text =~ /^=# (.*)/gm,
	  $text =~ /`($STATEMENT[^`\n]*)`/g,
	  pairvalues($text =~ /psql [^`\n]*?c (["'])($STATEMENT.*?)\1/g);
}

# With our own in place of what the server itself would open: a folder, a process, a node, a port.
sub localized
{
	my ($sql) = @_;

	$sql =~ s{(ingest_file\(.*')/var/log/forkd}{$1${\ log_dir()}};
	$sql =~ s/(process_metrics)\(\d+\)/$1($$)/;
	$sql =~ s/(add_node\('\w+'), '.*?'/$1, '${\ $node->host}', ${\ $node->port}/;
	$sql =~ s/(listen = )'.*?'/$1'127.0.0.1:${\ PostgreSQL::Test::Cluster::get_free_port()}'/g;
	return $sql;
}

# What an example makes must not be there yet.
sub clearing_for
{
	my ($sql) = @_;

	return join q{},
	  (map { "DELETE FROM $_;\n" }
		  $sql =~ /INSERT INTO (crabtel\.(?:leases|sources|warehouse))\b/g),
	  $sql =~ /CREATE EXTENSION pg_cron/ ? "DROP EXTENSION pg_cron;\n" : ();
}

# Returns its output, or dies.  ALTER SYSTEM cannot be rolled back, so it may set only an address of ours.
sub run_example
{
	my ($printed) = @_;
	my $sql = localized($printed);
	my $settings = q{};

	$settings .= $1 while $sql =~ s/^(ALTER SYSTEM SET crabtel\.\w*listen = .*\n)//m;
	die 'it would commit' if $sql =~ /^(?:COMMIT|END)\b/mi;

	return $node->safe_psql('empty', "BEGIN;\n$sql;\nROLLBACK")
	  if $sql =~ /CREATE EXTENSION crabtel/;
	return $node->query(
		"SET ROLE alice; $settings BEGIN;\n" . clearing_for($sql) . "$sql;\nROLLBACK");
}

start_node();
add_peers();
add_rows();

my %outputs;
for my $page ('README.md', glob 'docs/*.md')
{
	for my $example (examples_of($page))
	{
		my $output = eval { run_example($example) };

		ok defined $output, "$page: " . $example =~ s/\n.*//sr or diag $@;
		push @{ $outputs{$page} }, $output // q{};
	}
}

like "@{ $outputs{'docs/scale.md'} }", qr/^west\|blue-crab\|/m, 'another node is listed';

my ($scaling, $cost, $slo, $forensics) = @{ $outputs{'docs/recipes.md'} };
is $scaling, 'busy', 'the scaling signal names the busy sandbox';
like $cost, qr/\Aads\|0\.00\nsearch\|(?!0\.00)[\d.]+$/m, 'each team has its cost';
is $slo, '99.700|7', 'the SLO counts the slow boots';
like $forensics, qr/\|memory\|.*\|audit\|sandbox\.exec\|.*\|event\|vm\.died\|/s,
  'forensics shows what led to the death';

{
	my ($export) = slurp_file('docs/recipes.md') =~ /^```sh\n(.*?)^```/ms;
	local @ENV{qw(PGHOST PGPORT PGDATABASE)} = ($node->host, $node->port, 'postgres');

	ok IPC::Run::run([ 'sh', '-ec', $export ], init => sub { chdir $folder }), 'the export runs';
}
$node->query(q{SELECT crabtel.ingest('audit_log', pg_read_binary_file(:'file'))},
	file => "$folder/audit-2026-05-07.jsonl.gz");
is $node->query(
	q{SELECT count(*), count(DISTINCT to_jsonb(entry) - 'stored_at') FROM crabtel.audit_log AS entry
	  WHERE ts < '2026-05-09'}),
  '3|2', 'and its day comes back unchanged';

done_testing;
