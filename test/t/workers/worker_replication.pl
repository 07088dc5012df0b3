# The workers on a standby, and on a primary whose synchronous standby is missing.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::HttpConnection;
use Crabtel::Operator;
use Crabtel::Receiver qw(export_request framed);
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $watched = Crabtel::SilentListener->new;
my $primary = Crabtel::Receiver->launch('primary');
my $token = $primary->add_member('ann', 'writer', 'default');
my $standby = Crabtel::Cluster->new('standby');

$primary->add_lease('box', $sshd);
$primary->wait_for_samples('box', 2);
$primary->backup('base');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf', "crabtel.listen = ''\ncrabtel.otlp_grpc_listen = ''");
$standby->start;

sub begin_post
{
	my $line = sprintf '{"ts":%d,"sandbox_id":"posted","mem_bytes":1}', $^T - shift;

	return Crabtel::HttpConnection->begin($primary, 'POST /v1/ingest/sandbox_metrics',
		$token, 'Content-Length: ' . length $line)->put($line);
}

sub wait_for_commit_of
{
	my ($worker) = @_;

	return $primary->wait_for(
		q{SELECT pid FROM pg_stat_activity WHERE backend_type = :'type' AND wait_event = 'SyncRep'},
		type => "crabtel $worker");
}

subtest 'a post succeeds only once the synchronous standby has it' => sub {
	change_setting($primary, 'synchronous_standby_names', 'standby');
	is begin_post(0)->status, 200, 'with the standby';

	$standby->stop;
	my $post = begin_post(1);
	$primary->query('SELECT pg_terminate_backend(:pid)', pid => wait_for_commit_of('responder'));
	isnt $post->status, 200, 'not if its wait is ended';

	$post = begin_post(3);
	wait_for_commit_of('responder');
	wait_until(
		'an answer',
		sub {
			$primary->query(
				q{SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'}
			);
			$post->has_input;
		});
	is $post->status, 504, 'nor if it is cancelled';

	change_setting($primary, 'crabtel.portal_timeout', '500ms');
	for my $try ('nor after the timeout', 'nor when it is repeated')
	{
		my $status = wait_until('a post to get as far as its commit',
			sub { ($post = begin_post(2))->status =~ s/503//r });
		like "$status $post->{body}", qr/^504 .*"unconfirmed"/, $try;
	}
	is $primary->call(framed(export_request(1, [1])), token => $token)->{'grpc-status'}, 14,
	  'a sender of spans is told to try again';

	change_setting($primary, 'crabtel.portal_timeout', '1h');
	$standby->start;
	ok wait_until('a post', sub { begin_post(2)->status == 200 }), 'the repeat succeeds later';
	is $primary->query(q{SELECT count(*) FROM crabtel.sandbox_metrics WHERE sandbox_id = 'posted'}),
	  4, 'each was stored';
	change_setting($primary, 'synchronous_standby_names', q{});
};

subtest 'a hot standby' => sub {
	$standby->wait_for_samples('box', 2);
	for my $read (
		'TABLE crabtel.fleet',
		'SELECT crabtel.prometheus()',
		q{SELECT crabtel.status_line('box')})
	{
		like $standby->query($read), qr/box|load=/, "$read works";
	}
	is $standby->query('SELECT item FROM crabtel.doctor() WHERE NOT ok'), q{},
	  'doctor() is content';

	# The primary's workers leave, so that any connection would be the standby's.
	change_setting($primary, 'crabtel.database', 'template1');
	change_setting($primary, $_, q{}) for qw(crabtel.listen crabtel.otlp_grpc_listen);
	wait_for_workers($primary, 'no extension');
	$primary->add_lease('watched', $watched);
	$standby->wait_for(q{SELECT true FROM crabtel.leases WHERE id = 'watched'});
	wait_for_heartbeats($primary);
	is $watched->connection_count, 0, 'it connects to nothing';
	is $standby->query('SELECT sum(starts) FROM crabtel.workers'), 0, 'it runs no worker';
};

subtest 'the standby is promoted' => sub {
	$standby->promote;
	$standby->wait_for_samples('box', 2);
	ok wait_until('a connection', sub { $watched->connection_count }), 'sampling starts unaided';
	is complaints($standby) =~ s/.*terminating walreceiver.*//r, q{}, 'its log is clean';
	$standby->stop;
};

subtest 'the synchronous standby is missing' => sub {

	# Workers commit locally.  Only a trigger can make one of them wait.
	$primary->query(
		q{CREATE FUNCTION insist() RETURNS trigger LANGUAGE plpgsql AS $$
		  BEGIN
			IF current_setting('crabtel.ring_size') = '7' THEN
				SET LOCAL synchronous_commit = on;
			END IF;
			RETURN NULL;
		  END$$;
		  CREATE TRIGGER insist AFTER INSERT ON crabtel.lease_samples EXECUTE FUNCTION insist()});
	change_setting($primary, 'synchronous_standby_names', 'missing');
	change_setting($primary, 'crabtel.listen', '127.0.0.1:' . $primary->http_port);
	change_setting($primary, 'crabtel.database', 'postgres');
	$primary->wait_for_samples('box', 5);
	pass 'sampling goes on';

	change_setting($primary, 'crabtel.ring_size', 7);
	$primary->wait_for_portal;
	my $post = begin_post(3);
	wait_for_commit_of($_) for qw(sampler responder);
	ok $primary->stop('fast', fail_ok => 1), 'a fast shutdown ends the commits that wait';
	isnt $post->status, 200, 'the post is not acknowledged';
	is scalar log_lines($primary, qr/database system is shut down/), 1, 'the stop is clean';
	is scalar log_lines($primary, qr/by signal|abnormal/), 0, 'nothing crashed';
};

done_testing;
