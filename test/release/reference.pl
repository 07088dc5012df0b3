# Writes docs/reference.md and surface.txt into $RESULTS, unless the surface has lost something.
use strict;
use warnings;

use Crabtel::Release;
use Crabtel::Surface;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = launch_for_release();
fill_cluster($node);
my @surface = surface_of($node);

is facts_lacking([ recorded_surface() ], \@surface), q{}, 'nothing that was promised is gone';
append_to_file("$ENV{RESULTS}/surface.txt", surface_text(@surface));
append_to_file("$ENV{RESULTS}/reference.md", reference_of($node));

done_testing;
