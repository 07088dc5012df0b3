# Writes into $RESULTS/release what Crabtel::Release keeps of this version.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Release;
use IO::Compress::Gzip qw(gzip);
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my $RANGE = q{'2025-01-06 00:00Z', '2025-01-07 00:00Z'};

# No answer may depend on the clock, or on what a later release adds by itself.
my @QUESTIONS = (
	(   map { "crabtel.$_" }
		  qw(workspace_grants tokens leases lease_samples lease_status runs run_samples sandboxes
		  sandbox_metrics sandbox_events boot_events http_requests audit_log spans revisions rejects sources
		  jobs worker_frames node_frames worker_totals worker_edges worker_rates worker_trend node_trend
		  job_hosts job_topology metric_samples metering sandbox_metering vitals mitos_sandboxes alertmanagers
		  warehouse retention)),
	(   map {
			(   "crabtel.overview('$_', $RANGE, '1 day')",
				"crabtel.sandbox_series('$_', 'box', $RANGE, '1 hour')",
				"crabtel.usage_report('$_', $RANGE, 'team')",
				"crabtel.boot_stats('$_', $RANGE)")
		} qw(a brief)),
	q{crabtel.metric_rate('requests_total', '5 min', '2025-01-06 00:01Z', 'a')},
	q{crabtel.trace(md5('trace'))},
	q{crabtel.history_line('one')},
	q{(SELECT name, state, labels, value, threshold, active_at, fired_at FROM crabtel.alerts) AS alerts},
	q{(SELECT name, accepted, rejected, gaps FROM crabtel.source_status) AS counts},
	q{(SELECT name, threshold, hold FROM crabtel.alert_rules WHERE name = 'RejectsRising') AS rule},
	q{crabtel.span_attribute_keys WHERE key = 'git.commit'},
	'public.loads');

my $node = launch_for_release();
my $folder = "$ENV{RESULTS}/release";

# A later release may add columns, so the query names those of today.
sub query_for
{
	my ($question) = @_;

	return $node->query(<<~"SQL") . " FROM $question";
		SELECT 'SELECT ' || string_agg(quote_ident(name), ', ')
		FROM json_object_keys((SELECT to_json(found) FROM (SELECT * FROM $question LIMIT 1) AS found)) AS name
		SQL
}

sub write_without_paths
{
	my ($file, $text) = @_;

	append_to_file("$folder/$file", $text =~ s{\Q${\ log_dir()}\E}{/var/log/forkd}gr);
	return;
}

fill_cluster($node);
follow_log($node, 0);
$node->query('SET ROLE crabtel_admin; UPDATE crabtel.sources SET enabled = false');

is $node->query(<<~'SQL'), q{}, 'fill.sql gives each dumped table a row';
	SELECT dumped
	FROM pg_extension, unnest(extconfig::regclass[], extcondition) AS tables (dumped, condition)
	WHERE query_to_xml(format('SELECT 1 FROM %s %s', dumped, condition), false, true, '')::text = ''
	SQL

my @queries = map { query_for($_) } @QUESTIONS;
my @answers = rows_of($node, @queries);
is_deeply [ @QUESTIONS[ grep { $answers[$_] eq q{} } 0 .. $#QUESTIONS ] ], [],
  'and each question an answer';

ok IPC::Run::run([ qw(pg_dump --no-owner), $node->connstr('postgres') ], '>' => \my $dump),
  'pg_dump succeeds';

# An older psql does not know \restrict.
$dump =~ s/^(?:\\(?:un)?restrict .*|--.*|)\n//mg;

mkdir $folder or die "could not make $folder: $!";
write_without_paths('dump.sql', $dump);
write_without_paths('answers.txt', join q{},
	map { "$queries[$_]\n$answers[$_]\n\n" } 0 .. $#queries);
ok gzip(
	'sql/crabtel--' . current_version() . '.sql' => "$folder/install.sql.gz",
	Minimal => 1,
	Level => 9),
  'the install script is kept';

done_testing;
