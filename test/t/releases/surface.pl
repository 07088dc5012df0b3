# The public surface is the recorded one, and the SQL reference is that of this catalogue.
use strict;
use warnings;

use Crabtel::Release;
use Crabtel::Surface;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = launch_for_release();
fill_cluster($node);

my @recorded = recorded_surface();
my @surface = surface_of($node);

is facts_lacking(\@recorded, \@surface), q{}, 'nothing that was promised is gone or changed'
  or diag 'Users count on these. See docs/releases.md.';
is facts_lacking(\@surface, \@recorded), q{}, 'nothing is public without a record'
  or diag 'If these are meant to be public for good, run "make reference".';
is_deeply [ split /\n/, reference_of($node) ], [ split /\n/, slurp_file('docs/reference.md') ],
  'docs/reference.md is current'
  or diag 'Run "make reference".';

$node->query(<<~'SQL');
	ALTER TABLE crabtel.alertmanagers ADD harmless text;
	ALTER TABLE crabtel.workspace_grants ADD required text NOT NULL DEFAULT '';
	ALTER TABLE crabtel.workspace_grants ALTER required DROP DEFAULT;
	ALTER VIEW crabtel.retention RENAME keep TO kept;
	REVOKE EXECUTE ON FUNCTION crabtel.doctor FROM crabtel_reader;
	SQL
is facts_lacking(\@surface, [ surface_of($node) ]),
  <<~"FACTS", 'what would break users is told from an addition';
	function doctor()
	\tcrabtel_reader may EXECUTE
	table workspace_grants
	\tan insert needs workspace_id, member
	view retention
	\tcolumn 2 keep interval
	FACTS

done_testing;
