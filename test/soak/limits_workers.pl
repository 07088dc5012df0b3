# The limits on what the ingester and the sampler take from outside, each at its edge and past it.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Cluster;
use Crabtel::FakeBoxes;
use Crabtel::FakePlatform;
use Crabtel::Keys;
use Crabtel::Limits;
use Crabtel::Operator;
use Crabtel::Sshd;
use File::Path              qw(make_path);
use PostgreSQL::Test::Utils qw(append_to_file slurp_file);
use Test::More;

my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.log_dirs' => log_dir(),
	'crabtel.sample_interval' => '100ms',
	'crabtel.process_interval' => '100ms',
	'crabtel.sample_timeout' => '2min');
my $platform = Crabtel::FakePlatform->new;
my $sshd = Crabtel::Sshd->new;
cap_memory($node, 1024 * $MIB);
$node->add_lease('healthy', $sshd);

my $LINE = qq({"op": "exec", "unix": $^T}\n);
my $count = 0;

# "accepted/rejected" and the error, once a new source has $wanted records or has failed.
sub source_outcome
{
	my ($kind, $location, $wanted, %more) = @_;
	my %source = (
		name => 'source-' . ++$count,
		kind => $kind,
		location => $location,
		via => q{},
		options => q{},
		%more);

	$node->query(
		q{INSERT INTO crabtel.sources (name, workspace_id, kind, location, via_lease, poll_interval, options)
		  VALUES (:'name', :'name', :'kind', :'location', nullif(:'via', ''),
			CASE WHEN :'location' ~ '^http' THEN interval '1 hour' END, ('{' || :'options' || '}')::jsonb)},
		%source);
	my $outcome = $node->wait_for(
		q{SELECT concat_ws(' ', accepted || '/' || rejected, last_error_code, last_error) FROM crabtel.source_status
		  WHERE name = :'name' AND
			((accepted + rejected >= :wanted AND state IN ('polling', 'following')) OR last_error IS NOT NULL)},
		%source, wanted => $wanted);
	$node->query('DELETE FROM crabtel.sources');
	return $outcome;
}

sub polled
{
	my ($kind, $body, $options) = @_;

	$platform->answer('/v1/sandboxes', $body, gzip => 1);
	return source_outcome($kind, $platform->url('/v1/sandboxes'),
		1, options => '"timeout": "10 min"' . ($options ? ", $options" : q{}));
}

# "sampled", or the error.
sub lease_outcome
{
	my ($server, %columns) = @_;
	my $id = 'lease-' . ++$count;

	$node->add_lease($id, $server, %columns);
	my $outcome = $node->wait_for(
		q{SELECT coalesce(last_error_code || ' ' || last_error, CASE WHEN captured_at IS NOT NULL THEN 'sampled' END)
		  FROM crabtel.lease_status WHERE id = :'id'}, id => $id);
	$node->query(q{DELETE FROM crabtel.leases WHERE id <> 'healthy'});
	return $outcome;
}

subtest 'polls' => sub {
	my $list = '[{"id": "a"}]';

	has_edge(
		'bytes of an answer',
		64 * $MIB, sub { polled(pandastack => padded($list, @_)) },
		'1/0', qr{^0/0 too_large .*larger than the limit});
	has_edge(
		'... with the highest max_bytes',
		128 * $MIB, sub { polled(pandastack => padded($list, @_), '"max_bytes": "128 MB"') },
		'1/0', qr{^0/0 too_large .*larger than the limit});
	has_edge(
		'series of a scrape',
		20_000,
		sub {
			polled(prometheus => join q{}, map { qq(m{n="$_"} 1\n) } 1 .. $_[0]);
		},
		'20000/0',
		qr{^20000/1 .*series_limit});
	has_edge(
		'... with the highest series_limit',
		1_000_000,
		sub {
			polled(
				prometheus => join(q{}, map { qq(m{n="$_"} 1\n) } 1 .. $_[0]),
				'"series_limit": 1000000');
		},
		'1000000/0',
		qr{^1000000/1 .*series_limit});
	has_edge(
		'bytes of a token file',
		8 * $KIB,
		sub {
			polled(
				pandastack => $list,
				sprintf '"token_path": "%s"', secret_file('token', 'x' x $_[0]));
		},
		'1/0',
		qr{^0/0 file .*large});
	has_edge(
		'pages of a listing',
		1000,
		sub {
			my ($pages) = @_;

			$platform->script(
				'/pages',
				map {
					[
						{
							items => [ { metadata => { name => "s$_" } } ],
							metadata => { continue => $_ < $pages ? "p$_" : q{} }
						}
					]
				} 1 .. $pages);
			return source_outcome(mitos => $platform->url('/pages'), 1);
		},
		'1000/0',
		qr{^1000/0 too_large .*1000 pages});
};

# Follow a log with a line, among so many files.  Over SSH each file that is read costs three
# processes, so there the others are only listed, as names that begin alike.
sub many_files
{
	my ($folder, $files, $via) = @_;

	make_path($folder = log_dir() . "/$folder");
	append_to_file("$folder/a.log", $LINE) if !-e "$folder/a.log";
	append_to_file("$folder/a.log.other$_.log", q{}) for 2 .. $files;
	return source_outcome(forkd_audit => $via ? "$folder/a.log" : "$folder/*.log", 1, via => $via);
}

for my $via (q{}, 'healthy')
{
	subtest 'files' . ($via && ' over SSH') => sub {
		has_edge(
			'bytes of a line',
			$MIB,
			sub {
				my $path = log_dir() . '/long-' . ++$count;

				append_to_file($path,
					$LINE . $LINE =~ s/\}/q{ } x ($_[0] + 1 - length $LINE) . '}'/er . $LINE);
				return source_outcome(forkd_audit => $path, 3, via => $via);
			},
			'3/0',
			'2/1');
		has_edge(
			'files of a pattern',
			10_000, sub { many_files("many$via", @_, $via) },
			'1/0', qr{^0/0 file more than 10000 files});
	};
}

subtest 'boxes' => sub {
	my $deep = join q{/}, ('x' x 200) x 4;
	is(many_files($deep, 1000, 'healthy'), '1/0', 'paths of 1 MB together are listed');
	like(
		many_files($deep, 8000, 'healthy'),
		qr{^0/0 file .*too long for one command},
		'... and too many are not taken for none');

	my %noise = (fits => 250 * $KIB, floods => 256 * $KIB + 1);
	my $boxes = Crabtel::FakeBoxes->new(
		{
			map { $_ => { files => { environment => "yes | head -c $noise{$_}; echo\n" } } }
			  keys %noise
		});
	is(lease_outcome($boxes, ssh_user => 'fits'),
		'sampled', 'a shell may print 250 kB besides its sample');
	like(
		lease_outcome($boxes, ssh_user => 'floods'),
		qr/^bad_output .*too much/,
		'... and not over 256 kB');

	has_edge(
		'bytes of a key file',
		64 * $KIB,
		sub {
			lease_outcome($sshd,
				ssh_key_path => secret_file('padded', padded(slurp_file($sshd->key), @_)));
		},
		'sampled',
		qr/^file .*large/);
	has_edge(
		'bytes of known_hosts',
		4 * $MIB,
		sub {
			my $entry = sprintf "[127.0.0.1]:%d %s\n", $sshd->port, $sshd->host_key;
			return lease_outcome(
				$sshd,
				ssh_host_key => undef,
				ssh_known_hosts_path => secret_file('hosts', padded($entry, @_)));
		},
		'sampled',
		qr/^file .*large/);
	has_edge(
		'jump hosts in a row',
		3,
		sub {
			$node->add_lease(
				"jump-$_", $sshd,
				target => 'bastion',
				ssh_jump_lease => $_ > 1 ? 'jump-' . ($_ - 1) : undef) for 1 .. $_[0];
			return lease_outcome($sshd, ssh_jump_lease => "jump-$_[0]");
		},
		'sampled',
		qr/^config .*jump/);
};

# Hold a lock until a query is true.  Returns the times between which it was held.
sub hold_lock
{
	my ($statement, $enough) = @_;
	my $commit = open_transaction($node, $statement);
	my $locked = $node->query('SELECT now()');

	$node->wait_for($enough, locked => $locked);
	my $unlocked = $node->query('SELECT now()');
	$commit->();
	return (locked => $locked, unlocked => $unlocked);
}

subtest 'what waits for a lock' => sub {
	change_setting($node, 'crabtel.ring_size', 10_000);
	my %times = hold_lock(
		q{SELECT FROM crabtel.leases FOR UPDATE},
		q{SELECT count(*) > 100 FROM crabtel.sandbox_metrics WHERE sandbox_id = 'healthy' AND ts > :'locked'}
	);
	$node->wait_for_samples('healthy');
	my $held = $node->query(
		q{SELECT count(*) FROM crabtel.lease_samples WHERE captured_at BETWEEN :'locked' AND :'unlocked'},
		%times);
	ok($held > 0 && $held <= 60, "of over 100 samples of a lease up to 60 are kept: $held");

	$node->query(
		q{INSERT INTO crabtel.sandboxes (id, pid) SELECT 'vm-' || n, :pid FROM generate_series(1, 1000) AS n},
		pid => $$);
	$node->wait_for(
		q{SELECT every(pid_state = 'running') FROM crabtel.sandboxes WHERE pid IS NOT NULL});
	%times = hold_lock('LOCK crabtel_private.hot_metrics',
		q{SELECT count(*) > 100 FROM crabtel.lease_samples WHERE captured_at > :'locked'});
	$node->query('UPDATE crabtel.sandboxes SET pid = NULL');
	$node->wait_for(
		q{SELECT count(*) > 0 FROM crabtel.sandbox_metrics WHERE sandbox_id = 'healthy' AND ts > :'now'},
		now => $node->query('SELECT now()'));
	is( $node->query(
			q{SELECT count(*) BETWEEN 1 AND 32768, min(ts) > :'locked'::timestamptz + '1 s' FROM crabtel.sandbox_metrics WHERE ts BETWEEN :'locked' AND :'unlocked'},
			%times),
		't|t',
		'of rows of history the newest 32,768 at most');
};

subtest 'too little memory' => sub {
	cap_memory($node, 150 * $MIB);
	like(polled(pandastack => padded('[]', 128 * $MIB), '"max_bytes": "128 MB"'),
		qr/memory/, 'a poll fails');
	is(polled(pandastack => '[{"id": "a"}]'), '1/0', 'and the next works');
};

$node->wait_for_samples('healthy');
is(scalar log_lines($node, qr/lease "healthy"/), 0, 'a healthy lease has never failed');
has_survived($node);

done_testing();
