# Polling a URL: TLS, tokens, limits, pauses, and the way through a lease.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::FakePlatform;
use Crabtel::Keys;
use Crabtel::Process;
use Crabtel::Sshd;
use Cwd                qw(abs_path);
use IO::Compress::Gzip qw(gzip);
use IO::Socket::INET;
use JSON::PP;
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(time);

my $LIST = '/v1/sandboxes';
my $TOKEN = 'tok-5e1f0c77';
my $files = abs_path(PostgreSQL::Test::Utils::tempdir);
my $node = Crabtel::Cluster->launch('main', 'crabtel.log_dirs' => $files);
my $token_path = secret_file('token', "$TOKEN\n");
my $plain = Crabtel::FakePlatform->new;
my $elsewhere = Crabtel::FakePlatform->new(address => '127.0.0.2');
my $secure = Crabtel::FakePlatform->new(tls => 'IP:127.0.0.1');
my $misnamed = Crabtel::FakePlatform->new(tls => 'DNS:other.example');
my $sshd = Crabtel::Sshd->new;
my $dead_url = 'http://127.0.0.1:' . PostgreSQL::Test::Cluster::get_free_port();

# Each source has a workspace of its name.  The other %options go into the column "options".
sub add_source
{
	my ($name, $location, %options) = @_;

	$node->query(
		q{INSERT INTO crabtel.sources (name, workspace_id, kind, location, poll_interval, via_lease, options)
		  VALUES (:'name', :'workspace', 'pandastack', :'location', :'every', nullif(:'via', ''), :'options')},
		name => $name,
		workspace => $options{via} ? 'default' : $name,
		location => $location,
		every => delete $options{every} // '100 ms',
		via => delete $options{via} // q{},
		options => encode_json({ token_path => $token_path, %options }));
	return;
}

# A source of its own path on $plain.
sub add_scripted
{
	my ($name, $answer, %options) = @_;

	$plain->answer("/$name$LIST", @$answer);
	return add_source($name, $plain->url("/$name"), %options);
}

# Wait for a source's first outcome: "polling", or "code: error".
sub outcome
{
	my ($name) = @_;

	return $node->wait_for(
		q{SELECT coalesce(last_error_code || ': ' || last_error, state) FROM crabtel.source_status
		  WHERE name = :'name' AND state IN ('polling', 'retrying')}, name => $name);
}

sub wait_for_sandbox
{
	my ($id) = @_;

	return $node->wait_for(q{SELECT listed_by FROM crabtel.sandboxes WHERE id = :'id'}, id => $id);
}

sub listening_ports
{
	my ($pid) = @_;
	my %is_own = map { /^socket:\[(\d+)/ ? ($1 => 1) : () } descriptor_targets($pid);
	my @sockets = map { [split] } split /\n/, slurp_file("/proc/$pid/net/tcp");

	return map { hex($_->[1] =~ s/.*://r) } grep { $_->[3] eq '0A' && $is_own{ $_->[9] } } @sockets;
}

sub remove_sources
{
	return $node->query('DELETE FROM crabtel.sources');
}

subtest 'TLS is verified' => sub {
	$_->answer($LIST, [ { id => 'over-tls' } ]) for $secure, $misnamed;
	add_source('trusted', $secure->url, ca_path => $secure->ca_path);
	is(wait_for_sandbox('over-tls'), 'trusted', 'ca_path names the authority');

	# A connection that is kept for "trusted" must not vouch for these.
	add_source('no authority', $secure->url('/refused'));
	add_source('other authority', $secure->url('/refused'), ca_path => $misnamed->ca_path);
	add_source('other name', $misnamed->url, ca_path => $misnamed->ca_path);
	add_source('not a certificate', $secure->url('/refused'), ca_path => $token_path);
	like(outcome($_), qr/^tls: /, "refused: $_")
	  for 'no authority', 'other authority', 'other name', 'not a certificate';
	is($misnamed->requests + $secure->requests("/refused$LIST"),
		0, 'and none of them sends its token');

	append_to_file("$files/ca.crt", slurp_file($secure->ca_path));
	add_source('outside', $secure->url, ca_path => "$files/ca.crt");
	like(outcome('outside'), qr/secret_dirs/, 'a CA file must be under secret_dirs');
	remove_sources();
};

subtest 'tokens' => sub {
	my $rotated = secret_file('rotated', 'first');

	append_to_file("$files/token", $TOKEN);
	symlink "$files/token", secret_dir() . '/link' or die "could not link: $!";
	add_scripted('rotated', ['[]'], token_path => $rotated);
	add_scripted('outside', ['[]'], token_path => "$files/token");
	add_scripted('linked', ['[]'], token_path => secret_dir() . '/link');
	add_scripted('two', ['[]'], token_path => secret_file('two', "$TOKEN\nX-Other: 1\n"));
	add_scripted('windows', ['[]'], token_path => secret_file('windows', "\xEF\xBB\xBF$TOKEN\r\n"));
	add_scripted('denied', [ "bad token $TOKEN", status => 401 ]);
	add_scripted('echoed', ["bad token $TOKEN"]);
	add_scripted('moved',
		[ q{}, status => 302, headers => { Location => $elsewhere->url($LIST) } ]);

	is(outcome($_), 'polling', "$_ is polled") for qw(rotated windows);
	is( ($plain->requests("/windows$LIST"))[0]{headers}{authorization},
		"Bearer $TOKEN",
		'as a bearer token');
	rename secret_file('next', 'second'), $rotated or die "could not rename: $!";
	is( ($plain->wait_for_requests(2, "/rotated$LIST"))[1]{headers}{authorization},
		'Bearer second',
		'the file is read each time');

	like(outcome($_), qr/secret_dirs/, "$_ is refused") for qw(outside linked);
	like(outcome('two'), qr/must hold one token/, 'a second line is refused');
	is(scalar(map { $plain->requests("/$_$LIST") } qw(outside linked two)), 0, 'without a request');
	like(
		outcome('denied'),
		qr/^denied: .*401; check the credentials/,
		'401 points to the credentials');
	like(outcome('echoed'), qr/^bad_output: /, 'an answer that is not JSON');
	like(outcome('moved'), qr/^http_status: .*redirect/, 'a redirect is an error');
	is($elsewhere->connection_count, 0, 'and is not followed');
	unlike(
		$node->query('TABLE crabtel.source_status; TABLE crabtel.rejects')
		  . slurp_file($node->logfile),
		qr/$TOKEN/,
		'no status, reject or log line has the token');
	remove_sources();
};

subtest 'limits' => sub {
	my $bomb = '[' . q{ } x 5_000_000 . ']';

	gzip(\$bomb, \my $packed);
	add_scripted('hung', [ q{}, hang => 1 ], timeout => '1 h');
	add_scripted('late', [ q{}, hang => 1 ], timeout => '100 ms');
	add_scripted('packed', [ [ { id => 'unpacked' } ], gzip => 1 ]);
	add_scripted('exact', ['[      ]'], max_bytes => '8');
	add_scripted('large', ['[       ]'], max_bytes => '8');
	add_scripted('bomb', [ $bomb, gzip => 1 ], max_bytes => '1 MB');
	add_scripted('bomb-file', [$packed], max_bytes => '1 MB');
	add_scripted('cut', [ [ { id => 'half' }, { id => 'other half' } ], cut => 16 ]);
	add_source('dead', $dead_url);

	is(wait_for_sandbox('unpacked'), 'packed', 'gzip is read');
	is(($plain->requests("/packed$LIST"))[0]{headers}{'accept-encoding'}, 'gzip', 'and asked for');
	like(outcome('late'), qr/^timeout: .* 100 ms/, 'a timeout');
	is(outcome('exact'), 'polling', 'an answer may have max_bytes');
	like(outcome($_), qr/^too_large: /, "$_ is too large") for qw(large bomb bomb-file);
	like(outcome('cut'), qr/^closed: .*cut off/, 'a cut-off answer');
	like(outcome('dead'), qr/^refused: /, 'a dead port');
	$plain->wait_for_requests(2, "/packed$LIST");
	is(scalar $plain->requests("/hung$LIST"), 1, 'all this while one target hangs');
	remove_sources();
};

subtest 'pauses after failures' => sub {
	$plain->script("/failing$LIST", ([ q{}, status => 500 ]) x 3, ['[]']);
	$plain->script("/busy$LIST", [ q{}, status => 429, headers => { 'Retry-After' => 1 } ], ['[]']);

	my $start = time;
	add_source($_, $plain->url("/$_")) for qw(failing busy);
	$node->wait_for(
		q{SELECT every(state = 'polling' AND last_error IS NULL) FROM crabtel.source_status});

	my @failing = map { $_->{time} } $plain->requests("/failing$LIST");
	my @busy = map { $_->{time} } $plain->requests("/busy$LIST");
	cmp_ok($failing[3] - $start, '>=', 0.69, 'the pause doubles');
	cmp_ok($busy[1] - $busy[0], '>=', 0.99, 'Retry-After lengthens it');
	remove_sources();
};

subtest 'a file as location' => sub {
	gzip(\'[{"id":"from-file"}]', "$files/list.gz");
	add_source('file', "$files/list.gz");
	add_source('missing', "$files/missing");
	add_source('forbidden', $token_path);
	is(wait_for_sandbox('from-file'), 'file', 'is read');
	like(outcome('missing'), qr/^file: /, 'unless it is missing');
	like(outcome('forbidden'), qr/log_dirs/, 'or outside log_dirs');
	remove_sources();
};

subtest 'through a lease' => sub {
	$node->add_lease('box', $sshd, target => 'macos');
	add_scripted('kept', [ [ { id => 'tunnelled' } ] ], via => 'box');
	add_scripted('closing', [ '[]', close => 1 ], via => 'box');
	add_scripted(
		'long', [ '[' . q{ } x 8_000_000 . '{"id":"far-end"}]', close => 1 ],
		via => 'box',
		every => '1 h');
	add_scripted('stuck', [ q{}, hang => 1 ], via => 'box', timeout => '100 ms', every => '1 h');
	$secure->answer("/via$LIST", [ { id => 'tunnelled-tls' } ]);
	add_source('secure', $secure->url('/via'), via => 'box', ca_path => $secure->ca_path);
	add_source('dead', $dead_url, via => 'box', every => '1 h');
	add_source('no lease', $plain->url, via => 'nobody');

	is(wait_for_sandbox('tunnelled'), 'kept', 'an answer arrives');
	is(wait_for_sandbox('far-end'), 'long', 'a large one too');
	is(wait_for_sandbox('tunnelled-tls'), 'secure', 'and one over TLS');
	cmp_ok($sshd->login_count, '>', 0, 'by way of SSH');

	my @kept = $plain->wait_for_requests(3, "/kept$LIST");
	is($kept[2]{connection}, $kept[0]{connection}, 'the connection is kept');
	is($kept[0]{headers}{host}, $plain->endpoint, 'with the host of the URL');

	$plain->wait_for_requests(2, "/closing$LIST");
	is(outcome('closing'), 'polling', 'or made again if the peer closes it');
	like(outcome('dead'), qr/^refused: /, 'a dead port');
	like(outcome('stuck'), qr/^timeout: /, 'a timeout');
	like(outcome('no lease'), qr/^config: via_lease "nobody"/, 'an unknown lease');

	$node->query(q{DELETE FROM crabtel.sources WHERE name <> 'kept'});
	$sshd->stop;
	$node->wait_for(q{SELECT state = 'retrying' FROM crabtel.source_status});
	$plain->answer("/kept$LIST", [ { id => 'again' } ]);
	$sshd->start;
	is(wait_for_sandbox('again'), 'kept', 'polling goes on when SSH is back');

	my ($relay_port) = listening_ports($node->worker_pid('ingester'));
	my $stranger = IO::Socket::INET->new("127.0.0.1:$relay_port") or die "could not connect: $!";
	print {$stranger} "GET /stranger HTTP/1.0\r\n\r\n";
	is(scalar readline $stranger, undef, 'no other process can use the tunnel');
	remove_sources();
};

subtest 'memory and descriptors stay flat' => sub {
	my $pid = $node->worker_pid('ingester');
	my $padding = q{ } x 20_000;
	my @often = (every => '10 ms');
	my $measure = sub {
		my ($polls) = @_;

		$plain->wait_for_requests($polls, "/erring$LIST");
		return (private_memory($pid), descriptor_count($pid));
	};

	add_scripted('well', [ "[$padding]", gzip => 1 ], every => '40 ms');
	add_scripted('tunnel', ["[$padding]"], every => '40 ms', via => 'box');
	add_scripted('erring', [ $padding, status => 500 ], @often);
	add_scripted('broken', [ "[$padding]", cut => 19_000 ], @often);
	add_source('unheard', $dead_url, @often);
	add_source('unrouted', $dead_url, via => 'box');
	my @before = $measure->(15);
	my @after = $measure->(50);

	note "@before, then @after";
	cmp_ok($after[0] - $before[0], '<', 750_000, 'memory');
	cmp_ok($after[1] - $before[1], '<=', 12, 'descriptors, but for those of requests under way');
	is($node->worker_pid('ingester'), $pid, 'in one process');
};

done_testing();
