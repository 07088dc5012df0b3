# The workers on a standby, and on a primary whose synchronous standby is missing.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::SilentListener;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $watched = Crabtel::SilentListener->new;
my $primary = Crabtel::Cluster->launch('primary');
my $standby = Crabtel::Cluster->new('standby');

$primary->add_lease('box', $sshd);
$primary->wait_for_samples('box', 2);
$primary->backup('base');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->start;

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
	change_setting($primary, 'crabtel.database', 'postgres');
	$primary->wait_for_samples('box', 5);
	pass 'sampling goes on';

	change_setting($primary, 'crabtel.ring_size', 7);
	$primary->wait_for(
		q{SELECT wait_event = 'SyncRep' FROM pg_stat_activity WHERE backend_type = 'crabtel sampler'}
	);
	ok $primary->stop('fast', fail_ok => 1), 'a fast shutdown ends a commit that waits';
	is scalar log_lines($primary, qr/database system is shut down/), 1, 'the stop is clean';
	is scalar log_lines($primary, qr/by signal|abnormal/), 0, 'nothing crashed';
};

done_testing;
