# Sources that send far more than they should, beside one that is healthy.
package Crabtel::Flood;

use strict;
use warnings;

use Crabtel::FakePeer;
use Exporter           qw(import);
use IO::Compress::Gzip qw(gzip);
use JSON::PP;

our @EXPORT = qw(add_sources gzipped scrape_count target);

sub gzipped
{
	my ($text) = @_;

	gzip(\$text, \my $packed) or die 'could not compress';
	return $packed;
}

# The URL of a server that gives every request this answer.  Options:
#   header   one more line of the head
#   stall    never send the last byte
sub target
{
	my ($body, %options) = @_;
	my $head = join "\r\n", 'HTTP/1.1 200 OK', $options{header} // (),
	  'Content-Length: ' . (length($body) + ($options{stall} ? 1 : 0)), q{}, q{};
	my $peer = Crabtel::FakePeer->new(
		sub {
			my ($socket) = @_;

			while (my $line = readline $socket)
			{
				print {$socket} $head, $body if $line eq "\r\n";
			}
		});

	return 'http://127.0.0.1:' . $peer->port;
}

# Sources "$name 1" to "$name $count".  %more may have kind, workspace and every; the rest are options.
sub add_sources
{
	my ($node, $name, $count, $location, %more) = @_;

	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, workspace_id, poll_interval, options)
		  SELECT :'name' || ' ' || n, :'kind', :'location', format(:'workspace', n), :'every', :'options'
		  FROM generate_series(1, :count) AS n},
		name => $name,
		count => $count,
		location => $location,
		kind => delete $more{kind} // 'prometheus',
		workspace => delete $more{workspace} // 'default',
		every => delete $more{every} // '1 s',
		options => encode_json(\%more));
	return;
}

# How many good scrapes of the sources of a name were begun within a range of time.
sub scrape_count
{
	my ($node, $name, $since, $until) = @_;

	return $node->query(
		q{SELECT count(*) FROM crabtel.metric_samples
		  WHERE name = 'up' AND value = 1 AND source LIKE :'name' || ' %' AND ts >= :'since' AND ts < :'until'},
		name => $name,
		since => $since // '-infinity',
		until => $until // 'infinity');
}

1;
