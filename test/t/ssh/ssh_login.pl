# Keys of every type and format log in, or the error says why not and gives nothing away.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Keys;
use Crabtel::Outcome;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Cwd   qw(abs_path);
use POSIX qw(mkfifo);
use PostgreSQL::Test::Utils;
use Test::More;

my $PASSPHRASE = 'correct horse battery';
my $WRONG_PASSPHRASE = 'incorrect donkey';

my $node = Crabtel::Cluster->launch(
	'login',
	'crabtel.sample_interval' => '2s',
	'crabtel.sample_timeout' => '2min');
my $sshd = Crabtel::Sshd->new(config => 'MaxStartups 100');
my $has_rsa_sha2 = system(qw(pkg-config --atleast-version=1.11 libssh2)) == 0;
my $secrets = secret_dir();
my $passphrase_file = secret_file('passphrase', "$PASSPHRASE\n");
my @keys = ($sshd->key);

# An authorized key, made with these arguments of ssh-keygen.
sub authorized_key
{
	my ($passphrase, @arguments) = @_;
	my $path = "$secrets/key_" . @keys;

	system_or_bail(qw(ssh-keygen -q -a 2 -N), $passphrase, '-f', $path, @arguments);
	$sshd->authorize($path);
	push @keys, $path;
	return $path;
}

sub with_crlf
{
	my ($path) = @_;

	return secret_file(($path =~ s{.*/}{}r) . '_crlf', slurp_file($path) =~ s/\n/\r\n/gr);
}

subtest 'key types and formats' => sub {
	my %formats = (
		'Ed25519' => [qw(-t ed25519)],
		'ECDSA P-256' => [qw(-t ecdsa -b 256)],
		'ECDSA P-384' => [qw(-t ecdsa -b 384)],
		'ECDSA P-521' => [qw(-t ecdsa -b 521)],
		'ECDSA in PEM' => [qw(-t ecdsa -m PEM)],
		'ECDSA in PKCS8' => [qw(-t ecdsa -m PKCS8)],
		'RSA' => [qw(-t rsa -b 2048)],
		'RSA in PEM' => [qw(-t rsa -b 2048 -m PEM)],
		'RSA in PKCS8' => [qw(-t rsa -b 2048 -m PKCS8)]);
	my %paths;

	for my $format (keys %formats)
	{
		$paths{$format} = authorized_key(q{}, @{ $formats{$format} });
		$paths{"$format with a passphrase"} = authorized_key($PASSPHRASE, @{ $formats{$format} });
	}
	$paths{"$_, saved with CRLF"} = with_crlf($paths{$_})
	  for 'Ed25519', 'Ed25519 with a passphrase', 'ECDSA in PEM with a passphrase';
	$node->add_lease(
		$_, $sshd,
		ssh_key_path => $paths{$_},
		ssh_passphrase_path => $passphrase_file) for keys %paths;

	for my $id (sort keys %paths)
	{
		if ($id =~ /RSA/ && !$has_rsa_sha2)
		{
			fails_with(
				$node, $id,
				qr/^login: .*RSA key.*use an Ed25519 or ECDSA key, or libssh2 1\.11/,
				"$id: the error names the old libssh2 and the remedy");
			next;
		}
		is_sampled($node, $id, "$id logs in");
	}
	release_all($node);

	my $old_sshd = Crabtel::Sshd->new(config => 'PubkeyAcceptedKeyTypes +ssh-rsa');
	$old_sshd->authorize($paths{RSA});
	$node->add_lease('sha1', $old_sshd, ssh_key_path => $paths{RSA});
	is_sampled($node, 'sha1', 'RSA logs in with any libssh2 where the server still takes SHA-1');

	my @locked = grep { /^E.*passphrase$/ } sort keys %paths;
	my $wrong = secret_file('wrong', $WRONG_PASSPHRASE);
	for my $id (@locked)
	{
		$node->add_lease(
			"$id, wrong", $sshd,
			ssh_key_path => $paths{$id},
			ssh_passphrase_path => $wrong);
		$node->add_lease("$id, none", $sshd, ssh_key_path => $paths{$id});
	}
	for my $id (@locked)
	{
		fails_with(
			$node, "$id, wrong",
			qr/^file: could not decrypt .*check the passphrase/,
			"$id: a wrong passphrase is named");
		fails_with(
			$node, "$id, none",
			qr/^file: .*needs a passphrase.*ssh_passphrase_path/,
			"$id: a missing passphrase is named");
	}
	secret_file('wrong', "$PASSPHRASE\r\n");
	is_sampled($node, "$locked[0], wrong", 'a mended passphrase file is noticed, even with CRLF');
	release_all($node);
};

subtest 'refused logins' => sub {
	my $stranger = generate_key();
	my @lines = split /^/, slurp_file($sshd->key);

	push @keys, $stranger;
	$node->add_lease('stranger', $sshd, ssh_key_path => $stranger);
	$node->add_lease('nobody', $sshd, ssh_user => 'no-such-user');
	$node->add_lease('damaged', $sshd,
		ssh_key_path => secret_file('damaged', join q{}, @lines[ 0, 1, 2, -1 ]));

	fails_with(
		$node, 'stranger',
		qr/^login: login as "crab" was refused.*authorized_keys/,
		'a key that is not authorized');
	fails_with(
		$node, 'nobody',
		qr/^login: login as "no-such-user" was refused; check ssh_user/,
		'an unknown user');
	fails_with($node, 'damaged', qr/^file: key file .* is damaged/, 'a key with lines missing');

	$sshd->authorize($stranger);
	is_sampled($node, 'stranger', 'sampling starts unaided once the key is authorized');
	release_all($node);
};

subtest 'files that cannot or may not be read' => sub {
	my $listener = Crabtel::SilentListener->new;
	my $key_text = slurp_file($sshd->key);
	my $outside = abs_path(PostgreSQL::Test::Utils::tempdir('outside'));
	my $sibling = "$secrets-sibling";
	my $escape = "$secrets/../" . ($outside =~ s{.*/}{}r);
	my $detour = '../' . ($secrets =~ s{.*/}{}r) . '/good';
	my $is_outside = qr/^file: key file .* is outside crabtel\.secret_dirs/;

	mkdir $sibling or die "mkdir: $!";
	append_to_file("$_/key", $key_text) for $outside, $sibling;
	secret_file('good', $key_text);
	symlink "$outside/key", "$secrets/link" or die "symlink: $!";
	symlink $outside, "$secrets/folder_link" or die "symlink: $!";
	symlink 'loop', "$secrets/loop" or die "symlink: $!";
	symlink 'good', "$secrets/inner_link" or die "symlink: $!";
	mkfifo("$secrets/fifo", oct 600) or die "mkfifo: $!";
	chmod 0, secret_file('forbidden', $key_text) or die "chmod: $!";

	my %cases = (
		'a file outside the folders' => [ "$outside/key", $is_outside ],
		'a missing file outside, in the same words' => [ "$outside/missing", $is_outside ],
		'a folder whose name only starts like a listed one' => [ "$sibling/key", $is_outside ],
		'a way out by ..' => [ "$escape/key", $is_outside ],
		'a way out and back, which would tell what exists' => [ "$outside/$detour", $is_outside ],
		'a link to a file outside' => [ "$secrets/link", $is_outside ],
		'a link to a folder outside' => [ "$secrets/folder_link/key", $is_outside ],
		'a path longer than any real one' => [ $secrets . '/x' x 30_000, qr/^file: .*too long/ ],
		'a loop of links' => [ "$secrets/loop", qr/^file: could not read .*symbolic links/ ],
		'a FIFO' => [ "$secrets/fifo", qr/^file: .*not a regular file/ ],
		'a folder' => [ $secrets, qr/^file: .*not a regular file/ ],
		'a missing file' => [ "$secrets/missing", qr/^file: could not read key .*No such file/ ],
		'no permission' => [ "$secrets/forbidden", qr/^file: .*account that runs PostgreSQL/ ],
		'a huge file' => [ secret_file('huge', 'x' x 1e6), qr/^file: .*larger than/ ],
		'an empty file' => [ secret_file('empty', q{}), qr/^file: .*holds no private key/ ],
		'the public half' => [ $sshd->key . '.pub', qr/^file: .*holds no private key/ ],
		'the passphrase file' => [ $passphrase_file, qr/^file: .*holds no private key/ ],
		'no key at all' => [ undef, qr/^config: .*set ssh_key_path/ ]);

	$node->add_lease($_, $listener, ssh_key_path => $cases{$_}[0]) for keys %cases;
	$node->add_lease('no user', $listener, ssh_user => undef);
	$node->add_lease(
		'passphrase outside', $listener,
		ssh_key_path => authorized_key($PASSPHRASE, qw(-t ed25519)),
		ssh_passphrase_path => "$secrets/link");
	$node->add_lease(
		'hosts outside', $sshd,
		ssh_host_key => undef,
		ssh_known_hosts_path => "$secrets/link");
	$node->add_lease('inner link', $sshd, ssh_key_path => "$secrets/inner_link");

	fails_with($node, $_, $cases{$_}[1], $_) for sort keys %cases;
	fails_with($node, 'no user', qr/^config: .*ssh_user/, 'no user');
	fails_with(
		$node,
		'passphrase outside',
		qr/^file: passphrase file .* is outside/,
		'a passphrase file outside');
	fails_with(
		$node,
		'hosts outside',
		qr/^file: known_hosts file .* is outside/,
		'a known_hosts file outside');
	is($listener->connection_count, 0, 'without a usable key, a box is not even contacted');
	is_sampled($node, 'inner link', 'a link that stays inside is followed');

	$node->add_lease('listed later', $sshd, ssh_key_path => "$outside/key");
	fails_with($node, 'listed later', $is_outside, 'a key is refused until its folder is listed');
	$node->append_conf('postgresql.conf', "crabtel.secret_dirs = '$secrets, $outside'");
	$node->reload;
	is_sampled($node, 'listed later', 'and is used after a reload');
	unlink "$sibling/key" and rmdir $sibling;
};

my $shown = slurp_file($node->logfile) . $node->query('TABLE crabtel_private.lease_errors');
my @secrets = ($PASSPHRASE, $WRONG_PASSPHRASE, map { slurp_file($_) =~ /^([\w+\/]{40,})/mg } @keys);

like($shown, qr/could not sample lease "stranger"/, 'failures are logged');
is_deeply([ grep { index($shown, $_) >= 0 } @secrets ],
	[], 'no key or passphrase is in an error or in the log');

done_testing();
