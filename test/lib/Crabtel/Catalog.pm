# Compares the extension in two databases: every object, grant and comment, and the rows that it installs.
package Crabtel::Catalog;

use strict;
use warnings;

use Carp     qw(croak);
use Exporter qw(import);
use IPC::Run;
use List::Util qw(uniq);

our @EXPORT = qw(catalog_of differing);

# Each object's definition, by its name.  Only for pg_upgrade does pg_dump look into an extension.
sub catalog_of
{
	my ($node, $database) = @_;

	IPC::Run::run([ qw(pg_dump --binary-upgrade --schema-only), $node->connstr($database) ],
		'>' => \my $dump)
	  or croak "could not dump $database";

	my (undef, @parts) = split /^-- Name: (.*?); Type: (.*?); Schema: (.*?);.*\n/m, $dump;
	my %catalog = map { split /\|/, $_, 2 } split /\n/, $node->safe_psql($database, <<~'SQL');
		SELECT 'what is dumped of ' || dumped, condition
		FROM pg_extension, unnest(extconfig::regclass[], extcondition) AS tables (dumped, condition)
		WHERE extname = 'crabtel';

		SELECT format('SELECT %L, array_agg(stored::text ORDER BY stored::text) FROM %s AS stored', 'rows of ' || name, name)
		FROM pg_tables, format('%I.%I', schemaname, tablename) AS name
		WHERE schemaname LIKE 'crabtel%' AND tablename <> 'channel_secret' \gexec
		SQL

	while (my ($name, $type, $schema, $definition) = splice @parts, 0, 4)
	{
		next if $type eq 'EXTENSION';
		$catalog{ "$type $schema.$name" =~ s/ -\./ /r } .= _without_storage($definition);
	}
	return \%catalog;
}

# The names of what two catalogues do not have alike.
sub differing
{
	my ($one, $other) = @_;

	return [
		grep { ($one->{$_} // "\0") ne ($other->{$_} // "\0") } sort +uniq keys %$one,
		keys %$other
	];
}

# OIDs, transaction ids, and the value that an added column has in older rows.
sub _without_storage
{
	my ($text) = @_;

	$text =~ s/^SELECT pg_catalog\.binary_upgrade_set_(?:next_|missing_value).*//mg;
	$text =~ s/^UPDATE pg_catalog\.pg_class\nSET relfrozenxid[^;]*;//mg;
	$text =~ s/^(?:--|\\unrestrict |SET default_table).*//mg;
	return $text =~ s/\n+/\n/gr;
}

1;
