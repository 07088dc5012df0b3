# The recipes in the manual run as they are printed, and give the right answers.
use strict;
use warnings;

use Crabtel::Cluster;
use Cwd qw(abs_path);
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my $manual = slurp_file('docs/recipes.md');
my ($scaling, $cost, $slo, $forensics) = $manual =~ /^```sql\n(.*?)^```/gms;
my ($export) = $manual =~ /^```sh\n(.*?)^```/ms;

my $node = Crabtel::Cluster->launch('main');
$node->query(<<~'SQL');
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

is $node->query($scaling), 'busy', 'the scaling signal names the busy sandbox';
like $node->query($cost), qr/\Aads\|0\.00\nsearch\|(?!0\.00)[\d.]+$/m, 'each team has its cost';
is $node->query($slo), '99.700|7', 'the SLO counts the slow boots';
like $node->query($forensics), qr/\|memory\|.*\|audit\|sandbox\.exec\|.*\|event\|vm\.died\|/s,
  'forensics shows what led to the death';

my $folder = PostgreSQL::Test::Utils::tempdir();
{
	local @ENV{qw(PGHOST PGPORT PGDATABASE)} = ($node->host, $node->port, 'postgres');
	ok IPC::Run::run([ 'sh', '-ec', $export ], init => sub { chdir $folder }), 'the export runs';
}
$node->query(q{SELECT crabtel.ingest('audit_log', pg_read_binary_file(:'file'))},
	file => abs_path("$folder/audit-2026-05-07.jsonl.gz"));
is $node->query(
	q{SELECT count(*), count(DISTINCT to_jsonb(entry) - 'stored_at') FROM crabtel.audit_log AS entry
	  WHERE ts < '2026-05-09'}),
  '3|2', 'and its day comes back unchanged';

done_testing;
