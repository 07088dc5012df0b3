# ALTER EXTENSION UPDATE takes every release to what a fresh install has, and keeps its data.
#
# A made-up next version, in a checkout and an installation of their own, shows that the means work.
use strict;
use warnings;

use Crabtel::Catalog;
use Crabtel::Operator;
use Crabtel::Release;
use Cwd                qw(abs_path);
use File::Basename     qw(dirname);
use IO::Compress::Gzip qw(gzip);
use IPC::Run;
use PostgreSQL::Test::Utils;
use Test::More;

my $current = current_version();
my @releases = Crabtel::Release->all;
my ($column, $function, $steps) = slurp_file('docs/releases.md') =~
  /`(note text .*?)`.*?^```sql\n(.*?)^```.*?^```sql\n(--@ .*?)^```/ms;

sub output_of
{
	my @command = @_;

	IPC::Run::run(\@command, '>' => \my $output) or die "@command failed";
	return $output =~ s/\n\z//r;
}

sub edit
{
	my ($file, $change) = @_;
	local $_ = slurp_file($file);

	$change->() or die "$file is not as expected";
	unlink $file;
	append_to_file($file, $_);
	return;
}

# Follows docs/releases.md, and returns the scripts that "make install" would then install.
sub make_next_version
{
	my $checkout = abs_path(PostgreSQL::Test::Utils::tempdir('checkout'));
	my $folder = "$checkout/sql/updates/$current--next";
	my @make = (qw(make --silent --no-print-directory -C), $checkout);

	system_or_bail(qw(cp -R Makefile crabtel.control contrib sql), $checkout);
	system_or_bail(qw(mkdir -p), $folder, "$checkout/test/release/$current");
	gzip("sql/crabtel--$current.sql" => "$checkout/test/release/$current/install.sql.gz")
	  or die 'could not keep the install script';
	edit("$checkout/crabtel.control", sub { s/^default_version = .*/default_version = 'next'/m });
	edit("$checkout/sql/alerts/alerts.sql",
		sub { s/(CREATE TABLE crabtel.alertmanagers .*?)\n\);/$1,\n\t$column\n);\n$function/s });
	append_to_file("$folder/note.sql", $steps);
	system_or_bail(@make, "sql/crabtel--$current--next.sql");

	append_to_file("$checkout/sql/updates/crabtel--$current--careless.sql",
		slurp_file("$checkout/sql/crabtel--$current--next.sql") =~ s/^.*REVOKE .*//mr =~
		  s/ NOT NULL//r . q{DELETE FROM crabtel_private.shipped WHERE store = 'audit_log';});
	return map { "$checkout/$_" } 'crabtel.control', split q{ },
	  output_of(@make, '--eval=scripts: ; @echo $(DATA) $(DATA_built)', 'scripts');
}

# The server finds its files relative to its program.  Returns the folders of programs and of extensions.
sub copy_installation
{
	my $root = abs_path(PostgreSQL::Test::Utils::tempdir('installation'));
	my ($bin, $lib, $share) = split /\n/, output_of(qw(pg_config --bindir --pkglibdir --sharedir));

	system_or_bail(qw(mkdir -p), "$root$bin", dirname("$root$lib"), "$root$share/extension");
	system_or_bail('cp', "$bin/postgres", "$bin/pg_ctl", "$root$bin");
	system_or_bail(qw(ln -s), $lib, "$root$lib");
	system_or_bail(qw(ln -s), (grep { !m{/extension$} } glob "$share/*"), "$root$share");
	system_or_bail('cp', glob("$share/extension/{plpgsql,crabtel}*"), "$root$share/extension");
	return ("$root$bin", "$root$share/extension");
}

my ($programs, $extensions) = copy_installation();
system_or_bail('cp', make_next_version(), $extensions);

# Under another name, so that the script that was released is not taken for today's.
for my $release (@releases)
{
	my $version = $release->version;

	append_to_file("$extensions/crabtel--released$version.sql", $release->install_script);
	append_to_file("$extensions/crabtel--released$version--$version.sql", q{});
}

local $ENV{PATH} = "$programs:$ENV{PATH}";
my $node =
  launch_for_release('crabtel.listen' => '127.0.0.1:' . PostgreSQL::Test::Cluster::get_free_port());

sub catalog_after
{
	my ($database, $template, $sql) = @_;

	$node->query(qq{CREATE DATABASE "$database" TEMPLATE "$template"});
	$node->safe_psql($database, "SET client_min_messages = error; $sql");
	return catalog_of($node, $database);
}

# The cluster was launched with the default version.
my $next = catalog_of($node, 'postgres');
my $fresh = catalog_after('fresh', 'template1', "CREATE EXTENSION crabtel VERSION '$current'");

for my $release (@releases)
{
	my $released = 'released' . $release->version;
	my $to_current = "ALTER EXTENSION crabtel UPDATE TO '$current'";

	subtest "from $released" => sub {
		my $updated = catalog_after($released, 'template1',
			"CREATE EXTENSION crabtel VERSION '$released'; $to_current");
		my $names = differing($updated, $fresh);

		is "@$names", q{}, 'it is as a fresh install'
		  or diag
		  'A change to sql/ needs a new version and an update script; see docs/releases.md.',
		  map { "\nupdated: $_->[0]\nfresh: $_->[1]" }
		  [ map { $_->{ $names->[0] } // 'none' } $updated, $fresh ];

		is $release->restore($node, $released), q{}, 'the release takes its own dump';
		is $node->query(
			q{BEGIN; DELETE FROM crabtel.warehouse;
			  INSERT INTO crabtel.sandbox_metrics (sandbox_id, cpu_pct) VALUES ('early', 1);
			  SELECT count(*) FROM crabtel.sandboxes WHERE id = 'early'; ROLLBACK}),
		  1, 'and samples, before the update';
		$node->query($to_current);
		is_deeply $release->answers_of($node), $release->recorded_answers,
		  'and the update keeps that';
		wait_for_workers($node, 'running');
	};
}

subtest 'a function that gets another argument keeps its privileges' => sub {
	my $privileges =
	  q{SELECT aclexplode(proacl) FROM pg_proc WHERE proname = 'create_token' ORDER BY 1};

	$node->query('CREATE DATABASE granted; CREATE ROLE issuer');
	my $before = $node->safe_psql('granted', <<~"SQL");
		CREATE EXTENSION crabtel VERSION 'released1.0';
		REVOKE ALL ON FUNCTION crabtel.create_token FROM crabtel_admin;
		GRANT EXECUTE ON FUNCTION crabtel.create_token TO PUBLIC;
		GRANT EXECUTE ON FUNCTION crabtel.create_token TO issuer WITH GRANT OPTION;
		$privileges
		SQL
	is $node->safe_psql('granted', "ALTER EXTENSION crabtel UPDATE TO '$current'; $privileges"),
	  $before, 'as they were';
	like output_of('pg_dump', '--schema-only', $node->connstr('granted')),
	  qr/^GRANT .*create_token.* TO issuer WITH GRANT OPTION/m, 'and a dump has them';
};

subtest 'to a made-up version' => sub {
	is_deeply differing($next, catalog_after('updated', 'fresh', 'ALTER EXTENSION crabtel UPDATE')),
	  [],
	  'the update in the manual gives a fresh install';
	is_deeply differing(
		$next, catalog_after('careless', 'fresh', 'ALTER EXTENSION crabtel UPDATE TO careless')),
	  [
		'ACL crabtel.FUNCTION count_leases()',
		'TABLE crabtel.alertmanagers',
		'rows of crabtel_private.shipped'
	  ],
	  'a careless one is found out';

	my $logged = log_lines($node, qr/is waiting/);
	$node->query('ALTER EXTENSION crabtel UPDATE');
	is_deeply $releases[-1]->answers_of($node), $releases[-1]->recorded_answers, 'the data is kept';

	$node->wait_for(
		q{SELECT bool_and(state = 'wrong version' OR (name = 'portal' AND pid IS NULL)) FROM crabtel.workers}
	);
	my @lines = log_lines($node, qr/is waiting/);
	is_deeply [ sort map { /crabtel (\w+) is waiting: the library is version \Q$current\E,/ }
		  @lines[ $logged .. $#lines ] ],
	  [qw(ingester keeper portal sampler)], 'each worker waits for its library, and says so once';
	like $node->query(q{SELECT DISTINCT hint FROM crabtel.doctor() WHERE item LIKE '% worker'}),
	  qr/\ARestart the server.*UPDATE\.\z/,
	  'doctor() says what to do';
};

done_testing;
