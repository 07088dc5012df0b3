# Properties of the parser of a box's answers, on seeded random input from a fake shell.
#
# Every answer carries its number as the uptime, which pairs it with its sample.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakeBoxes;
use List::Util qw(shuffle);
use Test::More;

my $SEED = $ENV{CRABTEL_TEST_SEED} // 1;
my $BOXES = 8;
my $ANSWERS_PER_BOX = 75;
my @COLUMNS =
  qw(cpu_count load1 memory_used_bytes memory_total_bytes disk_used_bytes disk_total_bytes);
my @NOT_NUMBERS =
  ('-1', '1e3', '0x10', 'nan', 'inf', '1,5', '1.2.3', q{.}, '+1', "1\xff", '%n', '9' x 400);

# Plays the lines of the file "answers", in two pieces each; the last one for ever.
my $SHELL = <<'PERL';
#!/usr/bin/perl
$| = 1;
open my $file, '<', 'answers' or die;
my @answers = map { chomp; pack 'H*', $_ } <$file>;
my ($tag) = <STDIN> =~ /^tag=(\w+)/;
print "$tag 0\n";
while (<STDIN>) {
	my ($request) = /^(?:with_df|answer) (\d+)$/ or next;
	my $text = $answers[$request - 1] // $answers[-1];
	$text =~ s/<tag>/$tag/g;
	$text =~ s/<request>/$request/g;
	print substr $text, 0, $request * 31 % length $text, '';
	select undef, undef, undef, 0.005;
	print $text;
}
PERL

sub pick
{
	my @choices = @_;

	return $choices[ rand @choices ];
}

sub random_bytes
{
	my ($limit) = @_;

	return join q{}, map { chr rand 256 } 1 .. rand $limit;
}

# A line that must not be taken for the answer.
sub decoy
{
	my $figures = '|load 9 9 9|uptime 999999';

	return pick(
		random_bytes(3000),
		"0123456789abcdef <request>$figures",
		"x<tag> <request>$figures",
		"<tag> 9<request>$figures",
		"<tag> 0$figures",
		"<tag> <request>$figures|" . 'x' x 3000) . "\n";
}

# Sections in which some numbers are spoilt, and the figures that they stand for.
sub random_sections
{
	my %true = (
		load => int(rand 10_000) / 100,
		cpus => 1 + int rand 512,
		map { ("${_}_total" => 2**30 + int rand 2**30, "${_}_part" => int rand 2**30) }
		  qw(memory disk));
	my %sent = %true;

	for my $name (grep { rand() < 0.2 } sort keys %true)
	{
		$sent{$name} = pick(@NOT_NUMBERS);
		$true{$name} = undef;
	}
	my $gap = pick(q{ }, q{   });
	my @sections = (
		"load $sent{load} 1 1 1/1 1",
		"cpus 1-$sent{cpus}",
		"MemTotal: $sent{memory_total} kB",
		"MemAvailable: $sent{memory_part} kB",
		"disk /dev/a $sent{disk_total} $sent{disk_part} 5 7% /" . pick(q{}, q{ }, q{ x}),
		pick(q{}, q{ }, 'other 1 2'));
	my $both = sub { defined $true{"$_[0]_total"} && defined $true{"$_[0]_part"} };
	my @kilobytes = (
		$both->('memory')                    ? $true{memory_total} - $true{memory_part} : undef,
		$true{memory_total}, $both->('disk') ? $true{disk_part}                         : undef,
		$true{disk_total});

	# "1-1,5" is a proper list of CPUs.
	$true{cpus} = 2 if $sent{cpus} eq '1,5';
	return join(q{|}, map { s/ /$gap/gr } shuffle @sections),
	  join q{|}, map { $_ // q{} } @true{qw(cpus load)},
	  map { defined ? $_ * 1024 : undef } @kilobytes;
}

sub mutate
{
	my ($text) = @_;

	substr $text, rand length $text, rand 12,
	  pick(
		random_bytes(8) =~ tr/\n\0//dr,
		q{|}, q{ }, '|disk', '|cpus', '|limit 5|usage ',
		'9' x 30) for 0 .. rand 6;
	return $text;
}

srand $SEED;
note "seed $SEED";

my (%boxes, %expected);
my $number = 0;
for my $box (map { "box$_" } 1 .. $BOXES)
{
	my $answers = q{};

	for (1 .. $ANSWERS_PER_BOX)
	{
		my ($sections, $figures) = random_sections();

		if   (++$number % 2) { $expected{$number} = $figures }
		else                 { $sections = mutate($sections) }
		my $text = decoy() . "<tag> <request> df|$sections|uptime $number\n" . decoy();
		$answers .= unpack('H*', $text) . "\n";
	}
	$boxes{$box} = { files => { sh => $SHELL, answers => $answers } };
}

my $node = Crabtel::Cluster->launch(
	'answers',
	'crabtel.sample_interval' => '100ms',
	'crabtel.sample_timeout' => '2min',
	'crabtel.ring_size' => 10_000);
my $server = Crabtel::FakeBoxes->new(\%boxes);

$node->add_lease($_, $server, ssh_user => $_) for keys %boxes;
ok( $node->wait_for(
		"SELECT count(DISTINCT uptime_seconds) = $number FROM crabtel.lease_samples
		 WHERE uptime_seconds <= $number"),
	'every answer gives a sample, however it is split and whatever surrounds it');

my $columns = join q{,}, @COLUMNS;
my %stored = map { split /\|/, $_, 2 } split /\n/,
  $node->query(
	"SELECT uptime_seconds, $columns FROM crabtel.lease_samples WHERE uptime_seconds % 2 = 1");

is_deeply(\%stored, \%expected,
	'a sound number is stored exactly, a spoilt one as NULL, a decoy never');
is( $node->query(
		q{SELECT count(*) FROM crabtel.lease_samples
		  WHERE memory_used_bytes > memory_total_bytes OR disk_used_bytes > disk_total_bytes
			OR (memory_percent IS NULL) <> (memory_used_bytes + memory_total_bytes IS NULL)
			OR (disk_percent IS NULL) <> (disk_used_bytes + disk_total_bytes IS NULL)
			OR abs(memory_percent - 100.0 * memory_used_bytes / nullif(memory_total_bytes, 0)) > 0.01
			OR abs(disk_percent - 100.0 * disk_used_bytes / nullif(disk_total_bytes, 0)) > 0.01}),
	0,
	'the figures of a mangled answer still agree with each other');
is($server->login_count, $BOXES, 'no answer cost a session');

done_testing();
