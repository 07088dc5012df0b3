# A host key is always checked, and before any login.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Keys;
use Crabtel::Outcome;
use Crabtel::Sshd;
use Digest::SHA qw(sha256_hex);
use File::Copy  qw(cp);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = Crabtel::Cluster->launch(
	'host_keys',
	'crabtel.sample_interval' => '2s',
	'crabtel.sample_timeout' => '2min');
my $sshd = Crabtel::Sshd->new(host_keys => [qw(ed25519 ecdsa rsa)], config => 'MaxStartups 100');
my $has_rsa_sha2 = system(qw(pkg-config --atleast-version=1.11 libssh2)) == 0;
my $other_key = public_key(generate_key());
my $changed = qr/^host_key: host key of 127\.0\.0\.1 has changed to SHA256:\S{43}, so no login/;
my $file_count = 0;

sub entry
{
	my ($server, $key) = @_;

	return sprintf "[127.0.0.1]:%d %s\n", $server->port, $key // $server->host_key;
}

sub hashed
{
	my ($entries) = @_;
	my $path = secret_file('to_hash', $entries);

	run_command([ qw(ssh-keygen -H -f), $path ]);
	return slurp_file($path) =~ /\A(\|1\|.*)/s ? $1 : die 'ssh-keygen hashed nothing';
}

sub add_with_known_hosts
{
	my ($id, $server, $entries) = @_;

	$node->add_lease(
		$id, $server,
		ssh_host_key => undef,
		ssh_known_hosts_path => secret_file('hosts_' . ++$file_count, $entries));
	return;
}

# Returns the path of the known_hosts file.
sub add_with_file_beside_key
{
	my ($id, $server, $entries, $mode) = @_;
	my $folder = secret_dir() . "/$id";

	mkdir $folder or die "mkdir: $!";
	cp($server->key, "$folder/id") or die "cp: $!";
	chmod $mode // oct 600, secret_file("$id/known_hosts", $entries) or die "chmod: $!";
	$node->add_lease($id, $server, ssh_host_key => undef, ssh_key_path => "$folder/id");
	return "$folder/known_hosts";
}

sub recorded_key
{
	my ($id) = @_;

	return $node->query(q{SELECT ssh_host_key FROM crabtel.leases WHERE id = :'id'}, id => $id);
}

subtest 'one of three host keys is known' => sub {
	for my $type (qw(ed25519 ecdsa rsa))
	{
		my $entry = entry($sshd, $sshd->host_key($type));

		$node->add_lease("$type, pinned", $sshd, ssh_host_key => $sshd->host_key($type));
		add_with_known_hosts("$type, as [host]:port", $sshd, $entry);
		add_with_known_hosts("$type, hashed", $sshd, hashed($entry));
	}
	for my $id (split /\n/, $node->query('SELECT id FROM crabtel.leases ORDER BY id'))
	{
		if ($id =~ /^rsa/ && !$has_rsa_sha2)
		{
			fails_with(
				$node, $id,
				qr/^host_key: .*RSA key.*Ed25519 or ECDSA host key/,
				"$id: the error names the old libssh2 and the remedy");
			next;
		}
		is_sampled($node, $id, "$id: connects");
	}
	is(recorded_key('ed25519, hashed'), q{}, 'a key from a file is not pinned');
	release_all($node);
};

subtest 'known_hosts as people keep it' => sub {
	my $key = $sshd->host_key;
	my %files = (
		'a name without a port' => "127.0.0.1 $key\n",
		'several names on a line' => 'box.test,' . entry($sshd),
		'CRLF, tabs and a comment' => entry($sshd, "$key me\@home") =~ tr/ /\t/r =~ s/\n/\r\n/r,
		'no final newline' => entry($sshd) =~ s/\n//r,
		'an old key before the new one' => entry($sshd, $other_key) . entry($sshd),
		'another key revoked' => "\@revoked * $other_key\n" . entry($sshd),
		'junk around it' => "# note\n\n|1|bad\n|1|x|y a b\n\@revoked\n\@cert-authority * $key\n"
		  . ('x' x 9000)
		  . " $key\n"
		  . entry($sshd),
		'10,000 other hosts' => join(q{}, map { "h$_.test $other_key\n" } 1 .. 10_000)
		  . entry($sshd));

	add_with_known_hosts($_, $sshd, $files{$_}) for keys %files;
	add_with_file_beside_key('beside', $sshd, entry($sshd, $sshd->host_key('ecdsa')));
	is_sampled($node, $_, $_) for sort keys %files;
	is_sampled($node, 'beside', 'the file beside the key is found');
	is(recorded_key('beside'), q{}, 'and takes the place of trust on first use');
	release_all($node);
};

subtest 'a wrong key is refused before login' => sub {
	my $server = Crabtel::Sshd->new(config => "LogLevel DEBUG1\nMaxStartups 100");
	my $revoked = '@revoked * ' . $server->host_key . "\n";
	my $unknown = qr/^host_key: no host key for 127\.0\.0\.1 port \d+ in .*ssh-keyscan/;
	my %files = (
		'another key' => [ entry($server, $other_key), $changed ],
		'another key, hashed' => [ hashed(entry($server, $other_key)), $changed ],
		'a revoked key' => [ entry($server) . $revoked, qr/^host_key: .* is revoked in/ ],
		'the key under another port' => [ entry($sshd, $server->host_key), $unknown ],
		'the key commented out' => [ q{#} . entry($server), $unknown ],
		'the key as an authority' => [ '@cert-authority ' . entry($server), $unknown ],
		'an empty file' => [ q{}, $unknown ]);

	add_with_known_hosts($_, $server, $files{$_}[0]) for keys %files;
	$node->add_lease('pin', $server, ssh_host_key => $other_key);
	$node->add_lease('type', $server, ssh_host_key => $sshd->host_key('ecdsa'));
	$node->add_lease(
		'both', $server,
		ssh_host_key => $other_key,
		ssh_known_hosts_path => secret_file('right', entry($server)));
	my $beside = add_with_file_beside_key('wrong', $server, entry($server, $other_key));
	add_with_file_beside_key('revoked', $server, $revoked);
	add_with_file_beside_key('unreadable', $server, entry($server, $other_key), 0);

	fails_with($node, $_, $files{$_}[1], $_) for sort keys %files;
	fails_with($node, 'pin', $changed, 'another pinned key');
	fails_with(
		$node, 'type',
		qr/^host_key: .*no host key of the known type/,
		'a pinned key of a type that the server lacks');
	fails_with($node, 'both', $changed, 'a pinned key wins over a file');
	fails_with($node, 'wrong', qr/$changed.*update \Q$beside\E/, 'another key beside the key');
	fails_with($node, 'revoked', qr/^host_key: .* is revoked/, 'a revoked key on first use');
	fails_with(
		$node, 'unreadable',
		qr/^file: could not read known_hosts file/,
		'an unreadable file beside the key does not turn into trust on first use');
	unlike($server->log_text, qr/userauth-request/, 'the server saw no attempt to log in');

	secret_file('wrong/known_hosts', entry($server));
	is_sampled($node, 'wrong', 'a mended file is noticed');
	like($server->log_text, qr/userauth-request/, 'and that login shows in its log');
	release_all($node);
};

subtest 'a box under the alias that Crabbox gives its lease' => sub {
	my $alias = sub { 'crabbox-lease-' . substr sha256_hex($_[0]), 0, 32 };
	my $key = $sshd->host_key('ecdsa');

	add_with_known_hosts('cbx_1', $sshd, $alias->('cbx_1') . " $key\n");
	add_with_known_hosts('cbx_2', $sshd, hashed($alias->('cbx_2') . " $key\n"));
	add_with_file_beside_key('cbx_3', $sshd, $alias->('cbx_3') . " $key\n");
	add_with_file_beside_key('cbx_4', $sshd, hashed($alias->('cbx_4') . " $other_key\n"));
	add_with_known_hosts('cbx_5', $sshd, entry($sshd) . $alias->('cbx_5') . " $other_key\n");
	add_with_known_hosts('cbx_6', $sshd, $alias->('cbx_1') . " $key\n");

	is_sampled($node, 'cbx_1', 'a plain entry');
	is_sampled($node, 'cbx_2', 'a hashed entry');
	is_sampled($node, 'cbx_3', 'an entry beside the key');
	is(recorded_key('cbx_3'), q{}, 'takes the place of trust on first use');
	fails_with($node, 'cbx_4', $changed, 'another key is refused');
	fails_with($node, 'cbx_5', $changed, 'the alias wins over an entry for the address');
	fails_with($node, 'cbx_6', qr/^host_key: no host key/, "another lease's alias does not count");
	release_all($node);
};

subtest 'trust on first use' => sub {
	my $server = Crabtel::Sshd->new(host_keys => [qw(ecdsa ed25519)]);
	my $is_pinned = q{SELECT ssh_host_key FROM crabtel.leases WHERE id = 'first'};

	$node->add_lease('first', $server, ssh_host_key => undef);
	is($node->wait_for($is_pinned), $server->host_key('ed25519'), 'the Ed25519 key is recorded');
	is_sampled($node, 'first', 'the lease is sampled', 1);
	is($server->login_count, 1, 'recording the key costs no second login');

	$server->stop;
	$node->stop;
	unlink glob $server->home . '/../../host_ed25519*';
	my $new_key = $server->make_host_key('ed25519');
	$server->start;
	$node->start;
	fails_with(
		$node, 'first',
		qr/$changed.*clear ssh_host_key/,
		'a changed key is refused, also after a restart');
	is($server->login_count, 1, 'without a login');

	my ($listing) = run_command([ qw(ssh-keygen -l -f), secret_file('new.pub', "$new_key\n") ]);
	my $fingerprint = (split q{ }, $listing)[1];
	fails_with($node, 'first', qr/\Q$fingerprint\E/, 'the error has the fingerprint of ssh-keygen');

	$node->query(q{UPDATE crabtel.leases SET ssh_host_key = NULL WHERE id = 'first'});
	is($node->wait_for($is_pinned), $new_key, 'clearing the key trusts the new one');
	is_sampled($node, 'first', 'and sampling goes on');
};

done_testing();
