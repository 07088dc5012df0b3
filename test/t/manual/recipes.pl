# The cost recipe gives each team's amount to the cent.  manual.pl checks the values of the others.
use strict;
use warnings;

use Crabtel::Cluster;
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my %recipes = slurp_file('docs/recipes.md') =~ /^## (.*?)\n.*?^```\w+\n(.*?)^```/msg;
is_deeply(
	[ sort keys %recipes ],
	[
		'A 28-day boot SLO',
		'A scaling signal',
		'Cost by team',
		'Export for long keeping',
		'Forensics after a crash'
	],
	'there is no recipe but those that are checked');

# Each runs for ten hours.  The range ends within the samples, so the last of them counts for nothing.
my $node = Crabtel::Cluster->launch('main');
my $start = $node->query(q{SELECT date_trunc('month', now() - interval '1 day', 'UTC')});
$node->query(<<~'SQL', start => $start);
	SELECT crabtel.set_retention('sandbox_metrics', '1 year');
	CREATE TABLE boxes (id, team, vcpus, cpu_pct, gib) AS VALUES
		('sized', 'ads', 4, 50, 2), ('unsized', 'search', NULL, 200, 4), ('no memory', 'ci', 1, 10, NULL),
		('mixed 1', 'mixed', 2, 10, 2), ('mixed 2', 'mixed', NULL, 50, 2), ('nobody''s', NULL, 3, 0, 0);
	INSERT INTO crabtel.sandboxes (id, vcpus, labels)
	SELECT id, vcpus, jsonb_strip_nulls(jsonb_build_object('team', team)) FROM boxes;
	INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct, mem_bytes)
	SELECT :'start'::timestamptz + n * interval '20 s', id, cpu_pct, gib * 2 ^ 30
	FROM boxes, generate_series(-1, 1801) AS n;
	SQL

is( $node->query(
		$recipes{'Cost by team'} =~ s/now\(\)/(:'start'::timestamptz + interval '10 h')/gr,
		start => $start),
	"ads|1.70\nci|0.40\nmixed|1.20\nsearch|1.00\n|1.20",
	'every team has its cost, whatever is not known of its sandboxes');

done_testing();
