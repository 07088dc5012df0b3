# What a target's content type decides, and what shows of a target that has nothing to say.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakePlatform;
use Test::More;

my $node = Crabtel::Cluster->launch('main');
my $target = Crabtel::FakePlatform->new;

my $TEXT = 'text/plain; version=0.0.4; charset=utf-8';
my $OPEN = 'application/openmetrics-text; version=1.0.0';
my $SECONDS = int time;
my $MILLIS = 1000 * $SECONDS;

# Each has a content type and a body; then the sample's time in milliseconds, "up", and the error.
my %cases = (
	text_with_eof => [ $TEXT, "m 1 $MILLIS\n# EOF\n", $MILLIS, 1, qr/\A\z/ ],
	small_time => [ $TEXT, "m 1 5\n# EOF\n", 5, 1, qr/\A\z/ ],
	text_in_seconds => [ $TEXT, "m 1 $SECONDS\n# EOF\n", q{}, 0, qr/looks like seconds/ ],
	open => [ $OPEN, "m 1 $SECONDS\n# EOF\n", $MILLIS, 1, qr/\A\z/ ],
	open_in_millis => [ $OPEN, "m 1 $MILLIS\n# EOF\n", q{}, 0, qr/timestamp is not/ ],
	open_cut_off => [ uc $OPEN, "m 1 $SECONDS\n", q{}, 0, qr/cut off/ ],
	file_in_seconds => [ 'text/plain', "m 1 $SECONDS\n# EOF\n", $MILLIS, 1, qr/\A\z/ ],
	file_in_millis => [ 'text/plain', "m 1 $MILLIS\n# EOF\n", $MILLIS, 1, qr/\A\z/ ],
	empty => [ $TEXT, q{}, q{}, 1, qr/had no samples/ ],
	only_comments => [ $OPEN, "# TYPE m gauge\n# EOF\n", q{}, 1, qr/had no samples/ ],
	only_up => [ $TEXT, "up 1\n", q{}, 1, qr/\A\z/ ]);

for my $name (sort keys %cases)
{
	my ($type, $body) = @{ $cases{$name} };

	$target->answer("/$name", $body, headers => { 'Content-Type' => $type });
	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, poll_interval) VALUES (:'name', 'prometheus', :'url', '200 ms')},
		name => $name,
		url => $target->url("/$name"));
}

for my $name (sort keys %cases)
{
	my (undef, undef, $time, $up, $error) = @{ $cases{$name} };
	my $samples = q{FROM crabtel.metric_samples WHERE source = :'name'};
	my $status = q{FROM crabtel.source_status WHERE name = :'name'};

	$node->wait_for(
		"SELECT state IN ('polling', 'retrying') AND EXISTS (SELECT $samples AND name = 'up') $status",
		name => $name);
	is $node->query(
		"SELECT max(extract(epoch FROM ts) * 1000) FILTER (WHERE name = 'm')::bigint,
			max(value) FILTER (WHERE name = 'up') $samples", name => $name),
	  "$time|$up", "$name: the sample's time, and whether the target is up";
	like $node->query("SELECT last_error $status", name => $name), $error, "$name: its status";
}

$target->answer('/empty', "m 1\n");
ok $node->wait_for(
	q{SELECT state = 'polling' AND last_error IS NULL FROM crabtel.source_status WHERE name = 'empty'}
  ),
  'a source is healthy again once it has samples';

done_testing;
