# The portal's table of routes, read from its source, so that a test can walk all of them.
package Crabtel::Routes;

use strict;
use warnings;

use Carp                    qw(croak);
use Exporter                qw(import);
use PostgreSQL::Test::Utils qw(slurp_file);

our @EXPORT = qw(all_routes);

# Each has a method, a pattern, a format, and a query if it needs one to be chosen.
sub all_routes
{
	my ($table) = slurp_file('src/portal/responder/routes.c') =~ /Route routes\[\] = \{(.*?)^\};/ms;
	my @routes;

	for my $entry ($table =~ /^\t\{(.*?)\},$/msg)
	{
		my ($method, $pattern, $format) = $entry =~ /\A"(\w+)", "([^"]+)",.*FORMAT_(\w+)/s
		  or croak "not a route: $entry";

		push @routes,
		  {
			method => $method,
			pattern => $pattern,
			format => $format,
			query => $entry =~ /\.flag = "(\w+)"/ ? "$1=1" : q{}
		  };
	}
	croak 'found no routes' if !@routes;
	return @routes;
}

1;
