# Each line is stored once however its file is rotated: locally, over SSH, and with BusyBox.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Follower;
use Crabtel::Operator;
use File::Copy qw(copy);
use Test::More;

my $node = Crabtel::Follower->launch('main');
$node->add_route('ssh');
$node->add_route('busybox', 1);

my %directives = (
	create => [qw(create)],
	compress => [qw(create compress)],
	delaycompress => [qw(create compress delaycompress)],
	copytruncate => [qw(copytruncate)],
	copytruncate_gzip => [qw(copytruncate compress)],
	dateext => [qw(nocreate compress dateext)]);
my %log = map { $_ => Crabtel::AuditFile->new($_) } keys %directives,
  qw(late_writer idle banner reused);
my @rotated = @log{ sort keys %directives };
my $day = 10;
my $BANNER = "2026-05-07T07:42:18Z INFO every file begins with this line\n";

$log{identical} = Crabtel::AuditFile->new('identical', identical => 1);
$log{wide_glob} = Crabtel::AuditFile->new('wide_glob', pattern => 'audit*');
$directives{wide_glob} = $directives{delaycompress};
push @rotated, $log{wide_glob};

# Lines on both sides of the rotation; the new file outgrows the old one.
sub rotate_all
{
	$day++;
	for my $log (@rotated)
	{
		$log->add(3)->rotate(@{ $directives{ $log->name } }, "dateformat -%Y%m$day");
		$log->add(10 * $day);
	}
	return;
}

$log{create}->append(qq({"sandbox_id":"create","op":"old","unix":1}\n), 'audit.jsonl.1');
$log{banner}->append($BANNER);
$_->add(20) for values %log;
$node->follow(values %log);
$node->has_all('files are read, but not those rotated earlier', values %log);

rotate_all();
$log{$_}->add(2)->rotate('create')->add(30) for qw(late_writer identical);
$log{idle}->rotate(qw(create compress));
$log{banner}->add(2)->rotate('copytruncate')->append($BANNER)->add(30);
$log{reused}->add(2)->rotate('create')->add(30);
$node->has_all('a rotation', values %log);

rotate_all();
$log{$_}->add(4, 'audit.jsonl.1') for qw(late_writer identical);
$node->has_all('another, and lines added to the renamed file', values %log);

# From afar, a new file that gets the inode of a deleted one looks the same.
$node->wait_for_verdicts;
copy($log{reused}->add(2)->path, $log{reused}->path('audit.jsonl.1')) or die "copy: $!";
$log{reused}->overwrite($log{reused}->lines(5));
$node->has_all('a copy over a rotated file that was read to its end', values %log);

$log{idle}->rotate(qw(create compress));
$node->stop;
rotate_all();
$log{$_}->add(5)->rotate('create')->add(1, 'audit.jsonl.1')->add(7) for qw(late_writer identical);
$node->start;
$node->has_all('a rotation while the server is down', values %log);

$node->stop;
rotate_all() for 1 .. 2;
$log{banner}->add(2);
$log{banner}->rotate('copytruncate')->append($BANNER)->add($_) for 0, 20, 40;
$log{idle}->rotate(qw(create compress));
$node->start;
$node->has_all('several rotations while the server is down', values %log);

$node->wait_for_verdicts;
$_->add(1) for values %log;
$node->has_all('no copy is read later', values %log);
$node->has_status(
	'no gap, reject, lag or error is reported',
	q{concat_ws(' ', state, gaps, rejected, lag_bytes, last_error)},
	'following 0 0 0',
	values %log);
is complaints($node), q{}, 'the log is clean';

done_testing;
