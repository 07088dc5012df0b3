# Compressed and encoded input is read whole, or refused by name: in SQL, from files and over HTTP.
use strict;
use warnings;

use Archive::Tar;
use Compress::Zlib qw(crc32);
use Crabtel::AuditFile;
use Crabtel::Portal;
use Encode                qw(encode);
use IO::Compress::Bzip2   qw(bzip2);
use IO::Compress::Deflate qw(deflate);
use IO::Compress::Gzip    qw(gzip);
use IO::Compress::Zip     qw(zip);
use IPC::Run;
use PostgreSQL::Test::Utils qw(append_to_file);
use Test::More;

my $node = Crabtel::Portal->launch('main', 'crabtel.log_dirs' => log_dir());
my $token = $node->add_member('ann', 'writer', 'acme');
my $detail = "\x{e9}\x{1F980}";
my $text = "ts,action,detail\n" . "$^T,a,$detail\n" x 100;
my $table = encode('UTF-8', $text);
my @halves = unpack 'a999 a*', $table;
my $calls = 0;

sub packed
{
	my ($packer, $bytes, @options) = @_;

	$packer->(\$bytes, \my $packed, @options) or die 'could not compress';
	return $packed;
}

sub piped
{
	my ($bytes, @command) = @_;

	IPC::Run::run(\@command, \$bytes, \my $packed) or die "@command failed";
	return $packed;
}

sub gzipped { my (@arguments) = @_;       return packed(\&gzip, @arguments); }
sub zstd    { my ($bytes, @options) = @_; return piped($bytes, qw(zstd -q), @options); }

sub flipped
{
	my ($bytes, $at) = @_;

	substr $bytes, $at, 1, chr(1 ^ ord substr $bytes, $at, 1);
	return $bytes;
}

sub post
{
	my ($kind, $body, %headers) = @_;

	return $node->request(
		POST => "/v1/ingest/$kind",
		token => $token,
		content => $body,
		headers => \%headers);
}

# How many rows a file gives with the right detail, and its rejects.
sub from_file
{
	my ($bytes) = @_;
	my $name = 'file' . ++$calls;

	append_to_file(log_dir() . "/$name", $bytes);
	$node->query(
		q{SELECT crabtel.ingest_file('audit_log', :'path', :'name')},
		path => log_dir() . "/$name",
		name => $name);
	return $node->query(
		q{SELECT concat_ws(' ', count(*), (SELECT string_agg(reason, ' / ') FROM crabtel.rejects WHERE workspace_id = :'name'))
		  FROM crabtel.audit_log WHERE workspace_id = :'name' AND convert_to(detail, 'UTF8') = decode(:'detail', 'hex')},
		name => $name,
		detail => unpack('H*', encode('UTF-8', $detail)));
}

my $skippable = pack 'VV/a', 0x184D2A5F, 'not data';
my $header = pack 'C4 V C2 v/a Z* Z*', 0x1f, 0x8b, 8, 0x1e, 0, 0, 3, "BC\2\0\0\0", 'a.csv',
  'c' x 5000;
my %readable = (
	'gzip members, one of them empty' => join(q{}, map { gzipped($_) } $halves[0], q{}, $halves[1]),
	'gzip with every header field' => $header
	  . pack('v', crc32($header) & 0xffff)
	  . substr(gzipped($table), 10),
	'gzip padded with zeros' => join(q{}, map { gzipped($_) . "\0" x 512 } @halves),
	'zlib' => packed(\&deflate, $table),
	'zlib at its fastest' => packed(\&deflate, $table, Level => 1),
	'zstd' => zstd($table, '-19'),
	'zstd frames among skippable ones' => join($skippable, q{}, (map { zstd($_) } @halves), q{}),
	'pzstd' => piped($table, qw(pzstd -q -p1)),
	'gzip and zstd joined' => gzipped($halves[0]) . zstd($halves[1]),
	'gzip of UTF-16' => gzipped(encode('UTF-16LE', "\x{FEFF}$text")),
	'UTF-16 of both byte orders, joined' => encode('UTF-16LE', "\x{FEFF}ts,action\n")
	  . encode('UTF-16BE', "\x{FEFF}$text"),
	map { ($_ => encode($_, "\x{FEFF}$text"), "$_ without a mark" => encode($_, $text)) }
	  qw(UTF-16BE UTF-32LE UTF-32BE));
for my $name (sort keys %readable)
{
	is(from_file($readable{$name}), 100, "$name: a file is read whole");
	is_deeply(
		post(audit_log => $readable{$name})->{json},
		{ accepted => 100, rejected => 0 },
		'... and so is a body');
}
is(post(audit_log => $readable{zstd}, 'Content-Encoding' => 'zstd')->{status},
	200, 'Content-Encoding may be zstd');
is(post(audit_log => $readable{zlib}, 'Content-Encoding' => 'deflate')->{status},
	200, '... or deflate');
is(from_file(zstd($table . ("\n" x 1000 . $table) x 9 . "\n" x 3e6 . $table)),
	1100, 'a frame may outlast a batch');

my $tar = Archive::Tar->new;
$tar->add_data('a.csv', $table);
for (
	[ substr(gzipped($table), 0, -1), 'gzip data is cut short' ],
	[ substr(zstd($table), 0, -1), 'zstd data is cut short' ],
	[ substr($readable{zlib}, 0, -1), 'zlib data is cut short' ],
	[ zstd($table) . substr($skippable, 0, -1), 'zstd data is cut short' ],
	[ substr($readable{'UTF-16BE'}, 0, -1), 'middle of a character' ],
	[ flipped(gzipped($table), -6), 'gzip data fails its checksum' ],
	[ flipped(zstd($table), -1), 'zstd data fails its checksum' ],
	[ gzipped($table) . $table, 'followed by something else' ],
	[ zstd($table, '--long'), 'without --long' ],
	[ packed(\&bzip2, $table), 'bzip2 -d' ],
	[ piped($table, 'xz', '-0'), 'xz -d' ],
	[ packed(\&zip, $table), 'zip archive, or a workbook' ],
	[ $tar->write, 'tar archive' ],
	[ gzipped($tar->write), 'tar archive' ])
{
	my ($bytes, $reason) = @$_;
	my $answer = post(audit_log => $bytes);

	like(from_file($bytes), qr{^\d+ [^/]*\Q$reason\E[^/]*$}, "a file has one reject: $reason");
	like("$answer->{status} $answer->{content}", qr/^400 .*\Q$reason/s,
		'... and a body is refused');
}
like(from_file(gzipped(zstd($table))), qr/^0 .*compressed twice/, 'a file is unpacked only once');

is( post(pandastack => qq{\xef\xbb\xbf[{"id":"a"}]\n\xef\xbb\xbf[{"id":"b"}]\n})->{json}{accepted},
	2,
	'joined lists may each have a byte-order mark');

is(post($_, '<html>Bad gateway</html>')->{status},
	400, "$_ refuses a body of which it understands nothing")
  for qw(audit_log sandbox_metrics forkd_audit gempba crabbox prometheus otlp cloudevent);
like(
	post(audit_log => "when,what\n1,a\n")->{content},
	qr/the columns are ts/,
	'the answer names the columns');
is(post(audit_log => '{"foreign":1}')->{status}, 400, 'JSON with none of the keys is refused');
is(post(audit_log => '{"ts":"never","action":"a"}')->{json}{rejected},
	1, 'a record that is only wrong is counted');
is(post(audit_log => $_)->{status}, 200, 'no records are no error') for "\n", '[]', "ts,action\n";
is_deeply(
	post(forkd_audit => "INFO up\n")->{json},
	{ accepted => 0, rejected => 0, ignored => 1 },
	'ordinary log lines alone are said to be ignored');

$node->query(
	q{INSERT INTO crabtel.audit_log (ts, workspace_id, action, detail, ok, metadata)
	  VALUES (now(), 'acme', 'copied', E'"a",\\n\t\r\nb', true, '{"k": "\\"\\n"}')});
for my $options ('csv, header', 'text, header', q{csv, header, delimiter ';', force_quote *})
{
	my $rows = q{FROM crabtel.audit_log WHERE action = 'copied'};
	my $count = $node->query("SELECT count(*) $rows");
	my $export =
	  $node->safe_psql('postgres', "\\copy (SELECT * $rows) TO STDOUT (format $options)");

	post(audit_log => $export);
	is( $node->query("SELECT count(*), count(DISTINCT to_jsonb(audit_log) - 'stored_at') $rows"),
		2 * $count . '|1',
		"psql's export in $options loads as it was");
}

done_testing();
