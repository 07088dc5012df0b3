# The public surface: all that users' queries, scripts and dashboards may count on.
#
# A fact is "SUBJECT\tWHAT IS TRUE OF IT".  In the record, facts stand indented under their subject.
package Crabtel::Surface;

use strict;
use warnings;

use Carp       qw(croak);
use Cwd        qw(abs_path);
use Exporter   qw(import);
use JSON::PP   qw(decode_json);
use List::Util qw(uniq);
use IPC::Run;
use PostgreSQL::Test::Utils qw(slurp_file);

our @EXPORT = qw(facts_lacking recorded_surface reference_of surface_of surface_text);

# Takes a cluster that Crabtel::Release has filled.
sub surface_of
{
	my ($node) = @_;
	my @facts = map { s/\|/\t/r } split /\n/, _run($node, 'surface.sql');
	my @routes = _routes();

	return (
		@facts,
		_facts('kinds', _kinds($node)),
		_facts('error codes', slurp_file('src/base/fault.c') =~ /\[FAULT_\w+\] = "(\w+)"/g),
		_facts('metrics', _metrics($node)),
		_facts('command', _usage()),
		_facts('routes', uniq map { $_->{name} } @routes),
		map { _answer_facts($node, $_->{name}) } grep { $_->{gets_json} } @routes);
}

sub reference_of
{
	my ($node) = @_;

	return _run($node, 'reference.sql') . "\n";
}

sub recorded_surface
{
	my ($subject, @facts);

	for my $line (split /\n/, slurp_file('test/release/surface.txt'))
	{
		$subject = $line if $line !~ /^\t/;
		push @facts, $subject . $line if $line =~ /^\t/;
	}
	return @facts;
}

sub surface_text
{
	my @facts = @_;
	my ($text, $before) = (q{}, q{});

	for (@facts)
	{
		my ($subject, $fact) = split /\t/;

		$text .= ($subject eq $before ? q{} : "$subject\n") . "\t$fact\n";
		$before = $subject;
	}
	return $text;
}

# Those of the first list that the second lacks, as the record would have them.
sub facts_lacking
{
	my ($wanted, $present) = @_;
	my %is_present = map { $_ => 1 } @$present;

	return surface_text(grep { !$is_present{$_} } @$wanted);
}

sub _run
{
	my ($node, $file) = @_;

	return $node->query(q{\include :file}, file => abs_path("test/release/$file"));
}

sub _facts
{
	my ($subject, @facts) = @_;

	croak "found no $subject" if !@facts;
	return map { "$subject\t$_" } @facts;
}

sub _kinds
{
	my ($node) = @_;
	my (undef, undef, $error) = $node->psql('postgres', q{SELECT crabtel.ingest('?', '')});

	return map { split /, / } $error =~ /The kinds are: (.*)\./;
}

# Some series exist only for what is active.  No worker sees that, since it is not committed.
sub _metrics
{
	my ($node) = @_;
	my $text = $node->query(<<~'SQL');
		BEGIN;
		UPDATE crabtel.leases SET state = 'active';
		UPDATE crabtel.sources SET enabled = true;
		UPDATE crabtel.warehouse SET enabled = true;
		INSERT INTO crabtel.audit_log (action) VALUES ('unshipped');
		SELECT crabtel.prometheus();
		ROLLBACK;
		SQL
	my @facts;

	while ($text =~ /^# TYPE (\w+) (\w+)\n((?:\w.*\n)+)/mg)
	{
		my ($name, $type, $series) = ($1, $2, $3);

		push @facts, "$name $type {" . join(q{,}, sort +uniq $series =~ /[{,](\w+)="/g) . '}';
	}
	@facts = sort @facts;
	return @facts;
}

sub _usage
{
	IPC::Run::run([qw(contrib/crabtel --help)], '>' => \my $help) or croak 'crabtel gives no help';
	return $help =~ /^(?:usage:| +) (crabtel \S+(?: \S+)*)/mg;
}

# The table in routes.c, and the paths that the listener's own code compares.
sub _routes
{
	my $source = join q{}, map { slurp_file($_) } glob 'src/portal/*/*.c';
	my @routes;

	while ($source =~ /^\t\{"([A-Z]+)", "([^"]+)",(.*?)\},$/msg)
	{
		my ($name, $rest) = ("$1 $2", $3);

		push @routes, { name => $name, gets_json => scalar "$name$rest" =~ /^GET.*FORMAT_JSON/s };
	}
	return @routes, map { { name => $_ } }
	  sort +uniq $source =~ m{"(/(?:healthz|login|logout|opentelemetry[^"]*))"}g;
}

sub _answer_facts
{
	my ($node, $route) = @_;
	my $path = $route =~ s/^GET //r =~ s/\{id\}/one/r;
	my $answer = $node->query(q{SELECT crabtel.portal(:'path')},
		path => "$path?workspace=a&since=2025-01-01&from=2025-01-06&to=2025-01-07");

	return _facts("answer to $route", sort +uniq _key_paths(q{}, decode_json($answer)));
}

# What is under labels, metadata and payload is the user's.
sub _key_paths
{
	my ($path, $value) = @_;

	return map { _key_paths("$path\[]", $_) } @$value
	  if ref $value eq 'ARRAY' && grep { ref eq 'HASH' } @$value;
	return $path if ref $value ne 'HASH' || $path =~ /\.(?:labels|metadata|payload)$/;
	return map { _key_paths("$path.$_", $value->{$_}) } keys %$value;
}

1;
