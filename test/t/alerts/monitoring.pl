# The Prometheus rules, the Grafana dashboard and the runbooks work, and agree with crabtel.
use strict;
use warnings;

use Crabtel::Cluster;
use IPC::Run;
use JSON::PP qw(decode_json encode_json);
use PostgreSQL::Test::Utils;
use Test::More;

my $FOLDER = 'contrib/monitoring';
my @RULE_FILES = map { "$FOLDER/$_.yml" } qw(rules lease-rules);

my @MITOS_METRICS = map { "mitos_$_" } qw(
  active_sandboxes claim_errors_total claim_pending_total cow_memory_savings_bytes
  fork_duration_seconds_bucket memory_shared_bytes memory_unique_bytes metered_disk_bytes
  orphan_sweeps_total pool_desired_warm pool_ready_snapshots pool_warm_dormant
  pool_warm_in_use snapshot_distribution_lag_seconds_bucket);

sub promtool_passes
{
	my ($what, @arguments) = @_;
	my $output;

	ok IPC::Run::run([ 'promtool', @arguments ], '>&', \$output), $what or diag $output;
	return;
}

# A file's rules, each as a flat hash.  This reads only the YAML that these files use.
sub rules_in
{
	my ($file) = @_;
	my $yaml = slurp_file($file) =~ s/^ *#.*\n//gmr =~ s/\n {10,}(?! |\w+:)/ /gr;
	my (undef, @rules) = split /^ +- (?=alert:)/m, $yaml;

	return map { +{ file => $file, /(\w+): (?:>- )?(.+)/g, /(severity): (\w+)/ } } @rules;
}

# What is left of PromQL without its labels, ranges, functions and operators.
sub metrics_in
{
	my ($expression) = @_;

	$expression =~ s/\{.*?\}|\[.*?\]|\b(?:by|without|on) \(.*?\)//g;
	return grep { !/\A(?:and|or|unless|sum|min|max)\z/ } $expression =~ /\b([a-z]\w*)\b(?!\()/g;
}

my @rules = map { rules_in($_) } @RULE_FILES;
my $runbooks = slurp_file('docs/runbooks.md');
my @panels = decode_json(slurp_file("$FOLDER/dashboard.json"))->{panels}->@*;
my @queries = map { $_->{expr} } map { ($_->{targets} // [])->@* } @panels;

promtool_passes('the rules are valid', qw(check rules --lint-fatal), @RULE_FILES);
promtool_passes('and pass their tests', qw(test rules), "$FOLDER/rules_test.yml");

my $cases = slurp_file("$FOLDER/rules_test.yml");
is_deeply [ grep { $cases !~ /"$_", alertstate="firing"/ } map { $_->{alert} } @rules ], [],
  'in which each fires';

# promtool parses PromQL only in rules, and JSON is YAML.
my $as_rules = PostgreSQL::Test::Utils::tempdir() . '/dashboard.yml';
my @recorded = map { +{ record => "query$_", expr => $queries[$_] =~ s/\$__rate_interval/5m/gr } }
  keys @queries;
append_to_file($as_rules, encode_json({ groups => [ { name => 'all', rules => \@recorded } ] }));
ok @queries > 0, 'the dashboard has queries';
promtool_passes('which are valid', qw(check rules), $as_rules);

my $node = Crabtel::Cluster->launch('main');

is_deeply [ sort $runbooks =~ /^## (.+)/gm ], [ sort map { $_->{alert} } @rules ],
  'each rule has a runbook';
is_deeply [ map { $_->{runbook} } @rules ], [ map { "docs/runbooks.md#\L$_->{alert}" } @rules ],
  'and names it';

my $keeper_rules = $node->query(<<~'SQL');
	SELECT name, enabled, threshold, extract(epoch FROM hold)::integer / 60.0::real || 'm', severity
	FROM crabtel.alert_rules
	ORDER BY name
	SQL
my @expected = map {
	join '|', $_->{alert}, $_->{file} =~ /lease/ ? 'f' : 't', $_->{expr} =~ /([\d.]+)\z/,
	  $_->@{qw(for severity)}
} @rules;
is_deeply [ split /\n/, $keeper_rules ], [ sort @expected ],
  'the keeper has the same rules, thresholds, holds and severities';

# Data for every metric.  Only a second write to a closed hour leaves it waiting for rollup().
$node->query(<<~'SQL');
	INSERT INTO crabtel.leases (id, host) VALUES ('box', '127.0.0.1');
	INSERT INTO crabtel.lease_samples (lease_id, load1, memory_percent, disk_percent)
	VALUES ('box', 20, 90, 90);
	INSERT INTO crabtel.sources (name, kind, location) VALUES ('node-1', 'forkd_audit', '/nowhere');
	INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct)
	VALUES (current_date - interval '90 min', 'sbx-1', 1);
	INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct)
	VALUES (current_date - interval '89 min', 'sbx-1', 1);
	SELECT crabtel.ingest('forkd_metering', '{"Sandboxes": [{"ID": "sbx-1", "Template": "python",
		"MemoryUnique": 1, "MemoryShared": 2, "DiskUnique": 3, "DiskShared": 4}]}');
	UPDATE crabtel.alert_rules SET enabled = true;
	INSERT INTO crabtel.warehouse (url, enabled) VALUES ('http://127.0.0.1:1', false);
	INSERT INTO crabtel.audit_log (action) VALUES ('login');
	SELECT crabtel.evaluate_alerts();
	SQL

my %exported = map { $_ => 1 } @MITOS_METRICS,
  $node->query('SELECT crabtel.prometheus()') =~ /^(\w+)/gm;
my %named = map { $_ => 1 } map { metrics_in($_) } @queries, map { $_->{expr} } @rules;
ok $named{mitos_fork_duration_seconds_bucket} && $named{crabtel_alerts}, 'metrics are named';
is_deeply [ grep { !$exported{$_} } sort keys %named ], [], 'and crabtel or Mitos exports each';

for my $section (split /^(?=## )/m, $runbooks)
{
	my ($title) = $section =~ /\A#+ (.+)/;
	my $sql = join q{}, $section =~ /^```sql\n(.*?)^```/gms;

	is eval { $node->query($sql); q{} } // $@, q{}, "the SQL of $title runs";
}

done_testing;
