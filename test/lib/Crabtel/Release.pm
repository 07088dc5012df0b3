# What test/release/VERSION keeps of a release: its install script, a dump, and what the dumped
# cluster answered.  Later versions are held to these, so what is here must go on reading them.
package Crabtel::Release;

use strict;
use warnings;

use Carp qw(croak);
use Crabtel::AuditFile;
use Crabtel::Portal;
use Cwd                     qw(abs_path);
use Exporter                qw(import);
use File::Basename          qw(basename);
use IO::Uncompress::Gunzip  qw(gunzip);
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);

our @EXPORT = qw(current_version fill_cluster follow_log launch_for_release member_token rows_of);

my $LOG_LINES = 20;

# A cluster with the role that the dumps name.  Takes settings.
sub launch_for_release
{
	my (%settings) = @_;
	my $node = Crabtel::Portal->launch(
		'main',
		'crabtel.log_dirs' => log_dir(),
		timezone => 'UTC',
		%settings);

	$node->query('CREATE ROLE "Team A" IN ROLE crabtel_writer');
	return $node;
}

sub current_version
{
	return slurp_file('crabtel.control') =~ /^default_version = '(.*)'/m ? $1 : croak 'no version';
}

# A made-up one, whose hash is in the dumps.
sub member_token
{
	return 'crb_' . '0' x 64;
}

sub fill_cluster
{
	my ($node) = @_;

	$node->query(
		q{\include :file},
		file => abs_path('test/release/fill.sql'),
		token => member_token());
	return;
}

# Have the source "log" read a file that always begins the same, and has $more lines after that.
# Returns how many of its lines are then stored.
sub follow_log
{
	my ($node, $more) = @_;
	my $path = log_dir() . '/audit.jsonl';
	my $last = $LOG_LINES + $more;

	unlink $path;
	append_to_file($path, qq({"sandbox_id":"followed","op":"exec","unix":1736121600,"bytes":$_}\n))
	  for 1 .. $last;
	$node->query(
		q{SET ROLE crabtel_admin; UPDATE crabtel.sources SET location = :'path', enabled = true WHERE name = 'log'},
		path => $path);
	return $node->wait_for(
		q{SELECT count(*) FROM crabtel.audit_log WHERE sandbox_id = 'followed' HAVING max(bytes) = :last},
		last => $last);
}

# The sorted rows of each query.  A sum may differ in its last bits.
sub rows_of
{
	my ($node, @queries) = @_;
	my $script = join q{}, map { "COPY ($_) TO STDOUT; SELECT '====';\n" } @queries;
	my $output = $node->query($script) =~ s/(\d+\.\d{12,})/sprintf '%.10g', $1/ger;

	return map { join "\n", sort split /\n/ } $output =~ /(.*?)^====$ \n?/msgx;
}

# All releases, oldest first.
sub all
{
	my ($class) = @_;
	my @versions = sort { version->parse("v$a") <=> version->parse("v$b") }
	  map { basename($_) } grep { -d } glob 'test/release/*';

	croak 'no release is recorded; see docs/releases.md' if !@versions;
	return map { bless { version => $_, folder => "test/release/$_" }, $class } @versions;
}

sub version { my ($self) = @_; return $self->{version}; }

sub install_script
{
	my ($self) = @_;

	gunzip("$self->{folder}/install.sql.gz" => \my $script)
	  or croak 'the install script is damaged';
	return $script;
}

# In place of all that the cluster has, and into a version of the extension.  Returns what psql complains of.
sub restore
{
	my ($self, $node, $version) = @_;
	my $dump = slurp_file("$self->{folder}/dump.sql");

	$dump =~ s/^(CREATE EXTENSION .* crabtel);/$1 VERSION '$version';/m
	  or croak 'the dump has no crabtel';
	$node->query('DROP EXTENSION crabtel CASCADE; DROP SCHEMA crabtel');
	return ($node->psql('postgres', $dump))[2];
}

# For each query, its rows as they were recorded; or, where they were wrong, as corrected.txt has them.
sub recorded_answers
{
	my ($self) = @_;
	my ($recorded, $corrected) = map {
		+{ map { split /\n/, $_, 2 } split /\n\n/, slurp_file($_) =~ s/^#.*\n//mgr }
	} "$self->{folder}/answers.txt", 'test/release/corrected.txt';

	return { map { $_ => $corrected->{$_} // $recorded->{$_} } keys %$recorded };
}

# The same, as a cluster has them now.
sub answers_of
{
	my ($self, $node) = @_;
	my @queries = keys %{ $self->recorded_answers };
	my %answers;

	@answers{@queries} = rows_of($node, @queries);
	return \%answers;
}

1;
