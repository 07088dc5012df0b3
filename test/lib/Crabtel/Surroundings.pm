# One of each peer that a node talks to, all set up on that node and kept busy.
package Crabtel::Surroundings;

use strict;
use warnings;

use Crabtel::Alertmanager;
use Crabtel::ClickHouse;
use Crabtel::FakeCenter;
use Crabtel::FakePlatform;
use Crabtel::NodeExporter;
use Crabtel::Repeater;
use Crabtel::Shipping;
use Crabtel::Sshd;
use Crabtel::Wait;

my $TIMEOUT = '3 s';

my @LISTS = (
	[ crabbox => '/v1/leases', { leases => [ { id => 'listed', state => 'active' } ] } ],
	[ pandastack => '/v1/sandboxes', [ { id => 'panda', status => 'running' } ] ],
	[
		mitos => '/apis/mitos.run/v1/sandboxes',
		{ items => [ { metadata => { name => 'claim', namespace => 'team' } } ] }
	],
	[ forkd_metering => '/v1/metering', { Sandboxes => [ { ID => 'fork', MemoryUnique => 1 } ] } ],
	[
		forkd_vitals => '/v1/vitals/node',
		{ sandboxes => [ { sandbox_id => 'fork', vitals => { steal_fraction => 0.1 } } ] }
	]);

# What has stored nothing since a time.
my $IDLE = q{
	SELECT concat_ws(': ', name, state, last_error) FROM crabtel.source_status
	WHERE (last_record_at > :'since') IS NOT TRUE
	UNION ALL
	SELECT concat_ws(': ', id, last_error) FROM crabtel.lease_status
	WHERE id IN ('box', 'inner') AND (captured_at > :'since') IS NOT TRUE
	UNION ALL
	SELECT concat_ws(': ', id, pid_state, pid_error) FROM crabtel.sandboxes
	WHERE pid IS NOT NULL
		AND NOT EXISTS (SELECT FROM crabtel.sandbox_metrics WHERE sandbox_id = id AND ts > :'since')
	UNION ALL
	SELECT concat_ws(': ', store, state, last_error) FROM crabtel.warehouse_status
	WHERE store = 'audit_log' AND (last_shipped_at > :'since') IS NOT TRUE
	UNION ALL
	SELECT task FROM crabtel.maintenance WHERE (last_run_at > :'since') IS NOT TRUE};

# The lease "box" is there for others to go through.
sub new
{
	my ($class, $node) = @_;
	my $self = bless {
		node => $node,
		warehouse => Crabtel::ClickHouse->spawn,
		alertmanager => Crabtel::Alertmanager->spawn,
		exporter => Crabtel::NodeExporter->spawn(collectors => [qw(cpu loadavg meminfo)]),
		sshd => Crabtel::Sshd->new(config => 'MaxStartups 100'),
		platform => Crabtel::FakePlatform->new,
	}, $class;

	$_->wait_ready for @{$self}{qw(warehouse alertmanager exporter)};
	$self->_add_leases;
	$self->_add_polls;
	$self->_add_center($_) for q{}, 'box';
	$self->_add_alert;
	register_warehouse(
		$node,
		url => $self->warehouse->url,
		ship_interval => '500 ms',
		timeout => $TIMEOUT);
	return $self;
}

sub warehouse { my ($self) = @_; return $self->{warehouse}; }
sub sshd      { my ($self) = @_; return $self->{sshd}; }

# By name: each peer, and a query that is true once the node has given up waiting for it.
sub peers
{
	my ($self) = @_;
	my $timed_out = q{SELECT bool_and(last_error_code = 'timeout') FROM crabtel.%s};
	my %symptoms = (
		sshd => sprintf($timed_out, q{source_status WHERE name LIKE 'box/%'}),
		platform => sprintf($timed_out, q{source_status WHERE name = kind}),
		exporter => sprintf($timed_out, q{source_status WHERE kind = 'prometheus'}),
		warehouse => sprintf($timed_out, 'warehouse_status'),
		alertmanager => 'SELECT last_error IS NOT NULL FROM crabtel.alertmanagers',
		center => q{SELECT last_record_at < now() - interval '1 s' FROM crabtel.source_status
			WHERE name = 'center'});

	return map { $_ => [ $self->{$_}, $symptoms{$_} ] } keys %symptoms;
}

# Wait until something new has come from each source, and has gone to each receiver.
sub wait_for_progress
{
	my ($self) = @_;
	my $node = $self->{node};
	my $since = $node->query('SELECT now()');
	my $posted_at = $self->_alert_posted_at;
	my $idle;

	wait_until(sub { "progress of\n$idle" },
		sub { !($idle = $node->query($IDLE, since => $since)) });
	wait_until('a post to Alertmanager', sub { $self->_alert_posted_at ne $posted_at });
	return;
}

sub _add_leases
{
	my ($self) = @_;
	my $node = $self->{node};

	$node->add_lease('box', $self->sshd);
	$node->add_lease('inner', $self->sshd, ssh_jump_lease => 'box');
	$node->query(
		q{SELECT crabtel.start_run('box');
		  INSERT INTO crabtel.sandboxes (id, pid, via_lease)
		  VALUES ('local process', :pid, NULL), ('remote process', :pid, 'box')},
		pid => $$);
	return;
}

sub _add_source
{
	my ($self, %source) = @_;

	$self->{node}->query(
		q{INSERT INTO crabtel.sources (name, kind, location, via_lease, poll_interval, options)
		  VALUES (:'name', :'kind', :'location', nullif(:'via', ''), '500 ms', :'options')},
		name => $source{kind},
		via => q{},
		options => qq({"timeout": "$TIMEOUT"}),
		%source);
	return;
}

sub _add_polls
{
	my ($self) = @_;
	my %scrape = (kind => 'prometheus', location => $self->{exporter}->url);

	$self->{platform}->answer('/v1/runs', { runs => [] });
	for my $list (@LISTS)
	{
		my ($kind, @answer) = @$list;

		$self->{platform}->answer(@answer);
		$self->_add_source(kind => $kind, location => $self->{platform}->url);
	}
	$self->_add_source(%scrape, name => 'scrape');
	$self->_add_source(%scrape, name => 'box/scrape', via => 'box');
	return;
}

sub _add_center
{
	my ($self, $via) = @_;
	my $center = Crabtel::FakeCenter->new;
	my $name = $via ? 'tunnelled center' : 'center';
	my $is_connected;

	$self->{$name} = Crabtel::Repeater->new(
		0.2,
		sub {
			$center->accept_client if !$is_connected;
			$is_connected = eval { $center->broadcast; 1 };
			return;
		});
	$self->_add_source(
		name => $name,
		kind => 'gempba',
		location => $center->location,
		via => $via,
		options => '{}');
	return;
}

sub _add_alert
{
	my ($self) = @_;

	$self->{node}->query(
		q{INSERT INTO crabtel.alertmanagers VALUES (:'url');
		  UPDATE crabtel.alert_rules SET enabled = true, threshold = 0, hold = '0'
		  WHERE name = 'LeaseMemoryHigh'},
		url => $self->{alertmanager}->url);
	return;
}

sub _alert_posted_at
{
	my ($self) = @_;

	return join q{ }, sort map { $_->{updatedAt} } $self->{alertmanager}->alerts('LeaseMemoryHigh');
}

1;
