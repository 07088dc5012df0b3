# Files that are odd, replaced or out of reach, and what source_status says of them.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Follower;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Wait;
use Encode         qw(encode);
use File::Basename qw(dirname);
use File::Spec;
use IO::Compress::Gzip      qw(gzip);
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);
use Test::More;

my $node = Crabtel::Follower->launch('main');
$node->add_route('ssh');

sub log_named      { my @arguments = @_; return Crabtel::AuditFile->new(@arguments); }
sub remove_sources { return $node->query('DELETE FROM crabtel.sources'); }

sub gzipped
{
	my ($text) = @_;

	gzip(\$text, \my $packed) or die 'could not gzip';
	return $packed;
}

sub peak_megabytes { return peak_memory($node->worker_pid('ingester')) / 2**20; }

subtest 'lines that are written in two parts, with a restart between' => sub {
	my @logs = my ($utf8, $utf16, $bom, $cri) = map { log_named($_) } qw(utf8 utf16 bom cri);
	my $prefix = '2026-05-07T07:42:18.123456789Z stderr';

	$utf8->add(2);
	$utf16->append(encode('UTF-16LE', "\x{feff}" . $utf16->lines(30)));
	$bom->append("\xef\xbb\xbf" . $bom->lines(2) =~ s/\n/\r\n\r\n/gr);
	$cri->append("$prefix F " . $cri->lines(1));
	$node->follow(@logs);
	$node->has_all('the whole lines are read', @logs);

	my %parts = (
		utf8 => [ $utf8->lines(1, "\xe2\x82\xac") =~ /(.*\xe2)(.*)/s ],
		utf16 => [ encode('UTF-16LE', $utf16->lines(1, "\x{20ac}")) =~ /(.*\xac)(.*)/s ],
		bom => [ $bom->lines(1, "\xe2\x82\xac") =~ /(.*\x82)(.*)/s ],
		cri => [ $cri->lines(1, "\xe2\x82\xac") =~ /(.{20})(.*)/s ]);
	$parts{cri} = [ "$prefix P $parts{cri}[0]\n", "$prefix F $parts{cri}[1]" ];

	$_->append($parts{ $_->name }[0]) for @logs;
	$node->has_status('the first part shows as lag', q{lag_bytes > 0 AND lag > '0'}, 't', @logs);
	$node->restart;
	$_->append($parts{ $_->name }[1]) for @logs;
	$node->has_all('the parts make one row', @logs);
	is $node->query(q{SELECT count(*) FROM crabtel.audit_log WHERE detail = U&'\20AC'}), 8,
	  'its character is whole';
	$node->has_status('nothing is left over', 'rejected + lag_bytes', 0, @logs);
	remove_sources();
};

subtest 'other layouts, and bytes that text cannot hold' => sub {
	my @logs = my ($pretty, $array, $bytes) = map { log_named($_) } qw(pretty array bytes);

	$pretty->append($pretty->lines(3) =~ s/([{,])/$1\n  /gr =~ s/}/\n}/gr);
	$array->append('[' . join(q{,}, split /\n/, $array->lines(3)) . "]\n");
	$bytes->append($bytes->lines(1, $_)) for '\u0000', '\ud800';
	$bytes->append(qq({"op":"exec","unix":1,"detail":"$_"}\n))->add(1) for "\0", "\xff";
	$node->follow(@logs);
	$node->has_all('the good records are stored', @logs);
	$node->restart;
	$node->has_all('the position has moved past them', $pretty->add(1), $array, $bytes->add(1));
	$node->has_status('the others are rejected once', 'rejected', 2, $bytes);
	remove_sources();
};

subtest 'huge lines' => sub {
	my @logs = my ($long, $nuls) = map { log_named($_)->add(2) } qw(long nuls);
	my $before = peak_megabytes();

	$long->append('{"op":"exec","detail":"' . 'x' x 20e6 . qq("}\n))->add(2);
	truncate $nuls->path, 50e6 or die "could not extend: $!";
	$nuls->add(2);
	$node->follow(@logs);
	$node->has_all('the lines around them are stored', @logs);
	$node->has_status('each is one reject', 'rejected', 1, @logs);
	cmp_ok peak_megabytes() - $before, '<', 45, 'four such reads hold less than one file';
	remove_sources();
};

subtest 'files that are replaced' => sub {
	my @lost = my ($reused, $same_size, $deleted) =
	  map { log_named($_)->add(5) } qw(reused same_size deleted);
	my @kept = my ($copied, $moved, $locked) =
	  map { log_named($_)->add(5) } qw(copied moved locked);

	$node->follow(@lost, @kept);
	$node->has_all('they are read', @lost, @kept);

	$same_size->overwrite($same_size->lines(5));
	$copied->append(slurp_file($copied->path), 'new')->add(2, 'new');
	rename $copied->path('new'), $copied->path or die "rename: $!";
	$node->query(q{UPDATE crabtel.sources SET location = :'new' WHERE name LIKE '%/moved'},
		new => $moved->add(3, 'other.jsonl')->path('other.jsonl'));
	$node->has_all('a rewrite, a longer copy and a new location', @lost, @kept);

	$node->stop;
	$reused->overwrite($reused->lines(50));
	$deleted->remove->add(2);
	chmod 0, $locked->path or die "chmod: $!";
	$node->start;
	$node->has_status(
		'what may be lost is reported',
		q{concat_ws(' ', gaps, last_error_code, substring(last_error, 'after line \d+'))},
		'1 gap after line 5', @lost);
	is $node->query(q{SELECT count(*) FROM crabtel.rejects WHERE reason LIKE 'gap:%'}), 6,
	  'also in rejects';
	$node->has_status(
		'an unreadable file is an error',
		q{state = 'retrying' AND last_error ~ 'Permission denied'},
		't', $locked);

	$node->wait_for_verdicts;
	chmod 0600, $locked->path or die "chmod: $!";
	$locked->add(1);
	$node->has_all('new content is read from its start, and old content never', @lost, @kept);
	$node->has_status('the others have no gap', 'gaps', 0, @kept);
	remove_sources();
};

subtest 'globs' => sub {
	my $glob = log_named('glob', pattern => '*.jsonl');
	my $dated = log_named('dated', pattern => 'audit.*');

	$node->follow($glob, $dated);
	$node->has_status(
		'a missing file is waited for',
		q{state = 'waiting' AND last_error ~ 'no such file'},
		't', $glob, $dated);
	$glob->add(3, $_) for 'a.jsonl', q{it's $a "b".jsonl};
	$glob->append(qq({"sandbox_id":"glob","op":"no","unix":1}\n), 'notes.txt');
	$node->has_all('files that come are read', $glob);

	rename $glob->path('a.jsonl'), $glob->path('b.jsonl') or die "rename: $!";
	$glob->add(1, 'b.jsonl')->remove(q{it's $a "b".jsonl})->add(4, 'c.jsonl');
	$node->has_all('others go, or get a new name', $glob);

	ok wait_until(
		'a busy file to be read',
		sub {
			$dated->add(1, 'audit.20260507');
			$node->query(
				q{SELECT every(accepted > 0) FROM crabtel.source_status WHERE name ~ 'dated'}) eq
			  't';
		}),
	  'a file with a dated name is read while it keeps growing';
	$node->has_all('all of it', $glob, $dated);
	remove_sources();
};

subtest 'pause, rename and remove' => sub {
	my $log = log_named('managed')->add(3);
	my $count = q{SELECT count(*) FROM crabtel.audit_log WHERE sandbox_id = 'managed'};

	$node->follow($log);
	$node->has_all('it is read', $log);
	$node->query('UPDATE crabtel.sources SET enabled = false');
	$log->add(2)->rotate(qw(create compress))->add(2);
	$node->has_status('it shows as paused', 'state', 'paused', $log);
	wait_for_heartbeats($node);
	is $node->query($count), 6, 'nothing is read meanwhile';

	$node->query(q{UPDATE crabtel.sources SET enabled = true, name = name || ' renamed'});
	$node->has_all('it resumes under a new name', $log);
	remove_sources();
	is $node->query('SELECT count(*) FROM crabtel_private.cursors'), 0, 'removal forgets positions';
	is $node->query($count), 14, 'and keeps rows';
};

my $outside = PostgreSQL::Test::Utils::tempdir() . '/audit.jsonl';
my $link = log_named('link');
append_to_file($outside, $link->lines(1));
symlink $outside, $link->path or die "symlink: $!";
symlink dirname($outside), $link->path('folder') or die "symlink: $!";
my $climb = $link->path(File::Spec->abs2rel($outside, $link->folder));
my @escapes = ($outside, $link->path, $link->path('folder/audit.jsonl'));

subtest 'outside log_dirs' => sub {
	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location)
		  VALUES (md5(:'path'), 'forkd_audit', :'path')},
		path => $_) for @escapes, $link->path('f*/audit.jsonl'), $climb =~ s/\.\./.[.]/gr;
	ok $node->wait_for(
		q{SELECT count(*) = 5 FROM crabtel.source_status
		  WHERE accepted = 0 AND last_error ~ 'outside crabtel.log_dirs'}),
	  'a path, a way out by .., and links are refused';
	is complaints($node), q{}, 'the log is clean';
};

subtest 'ingest_file' => sub {
	my $log = log_named('by_hand');
	my $ingest = sub {
		my ($path) = @_;
		my (undef, $counts, $errors) =
		  $node->psql('postgres', "SELECT * FROM crabtel.ingest_file('forkd_audit', '$path')");
		return "$counts $errors";
	};

	$log->add(3)->append(gzipped($log->lines(20_000)), 'one.gz');
	$log->append(gzipped($log->lines(2)), 'members.gz') for 1 .. 3;
	$log->append(substr(gzipped($log->lines(1000)), 0, -500), 'cut.gz');

	is $ingest->($log->path), '3|0 ', 'a plain file';
	is $ingest->($log->path('one.gz')), '20000|0 ', 'gzip';
	is $ingest->($log->path('members.gz')), '6|0 ', 'gzip of several members';
	like $ingest->($log->path('cut.gz')), qr/^[1-9]\d\d\|1 .*cut short/s,
	  'truncated gzip gives what it has, and one reject';
	like $ingest->($_), qr/ERROR: .*outside crabtel.log_dirs/, 'a file outside is refused'
	  for @escapes, $climb;
	like $ingest->($log->path('none')), qr/ERROR: .*No such file/, 'a missing file is named';
};

done_testing;
