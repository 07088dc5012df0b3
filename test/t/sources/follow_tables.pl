# Each row of a followed CSV file is stored once, although all its files begin alike.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Follower;
use IO::Socket::INET;
use Test::More;

my $HEADER = "An export of the audit log, with a title\r\nsandbox_id;op;unix;bytes;detail\r\n";
my @ZSTD =
  (qw(create compress), 'compresscmd /usr/bin/zstd', 'compressext .zst', 'compressoptions -q');

my $node = Crabtel::Follower->launch('main');
$node->add_route('ssh');

my %directives = (
	create => [qw(create)],
	gzip => [qw(create compress)],
	zstd => \@ZSTD,
	copytruncate => [qw(copytruncate)],
	one_header => [qw(copytruncate compress)]);
my %log = map { $_ => Crabtel::AuditFile->new($_) } keys %directives, qw(joined torn);
my @rotated = @log{ sort keys %directives };

# Details that hardly compress make a block of zstd longer than the first read of a file.
srand 17;

sub rows
{
	my ($log, $count) = @_;
	my @numbers = $log->lines($count) =~ /"bytes": *(\d+)/g;

	return join q{},
	  map { sprintf qq{%s;exec;%d;%d;"%s\n%s"\r\n}, $log->name, $^T, $_, rand, rand } @numbers;
}

sub add_rows
{
	my ($count, @logs) = @_;

	$_->append(rows($_, $count)) for @logs;
	return;
}

sub rotate_all
{
	for my $log (@rotated)
	{
		$log->rotate(@{ $directives{ $log->name } });
		$log->append($HEADER) if $log->name ne 'one_header';
	}
	return;
}

$_->append($HEADER) for values %log;
add_rows(3, values %log);
my $torn = rows($log{torn}, 1);
$log{torn}->append(substr $torn, 0, -9);
$node->follow(values %log);
$node->has_status('whole rows are read', 'accepted', 3, values %log);

$log{torn}->append(substr $torn, -9);
$log{joined}->append("bytes,unix,op,sandbox_id\n");
$node->has_status('a header in the middle is passed', 'lag_bytes', 0, $log{joined});
add_rows(2, @rotated);
rotate_all();
add_rows(2, @rotated);
$node->has_all('a rotation, and the rest of a quoted cell', values %log);

$node->stop;
$log{joined}->lines(1);
$log{joined}->append("4,$^T,exec,joined\n");
add_rows(1, @rotated, $log{torn});
rotate_all();
$node->start;
$node->has_all('a restart goes on under the latest header', values %log);

# The live files have only a header now.  Those that follow are never seen live.
$node->stop;
for my $count (1, 0, 600, 2)
{
	add_rows($count, @rotated);
	rotate_all();
}
add_rows(1, @rotated);
$node->start;
$node->has_all('short, empty and long files that were rotated meanwhile', values %log);

$node->wait_for_verdicts;
add_rows(1, @rotated);
$node->has_all('no copy is read later', values %log);
$node->has_status(
	'no gap, reject, lag or error is reported',
	q{concat_ws(' ', state, gaps, rejected, lag_bytes, last_error)},
	'following 0 0 0',
	values %log);

my $listener = IO::Socket::INET->new(
	LocalAddr => '127.0.0.1',
	Listen => 1,
	Timeout => $PostgreSQL::Test::Utils::timeout_default) or die "could not listen: $!";
$node->query(
	q{INSERT INTO crabtel.sources (name, kind, location) VALUES ('stream', 'http_requests', :'location')},
	location => 'tcp://127.0.0.1:' . $listener->sockport);

my $status = 200;
for ([ "ts,status\n", "$^T,%d\n" ], [ "status\tts\n", "%d\t$^T\n" ])
{
	my ($header, $row) = @$_;
	my $sender = $listener->accept or die "nobody connected: $!";

	print {$sender} $header;
	for (1 .. 2)
	{
		printf {$sender} $row, ++$status;
		ok( $node->wait_for(
				"SELECT count(*) = 1 FROM crabtel.http_requests WHERE status = $status"),
			"a stream's row is read under the header of its connection: $status");
	}
}

done_testing();
