# Numbered records, sent without end into a Crabtel::Receiver by each way that promises to keep them.
#
# A flow is a sender, and the place where its numbers should end up.  A batch counts as acknowledged
# once it is answered with success, or is written to a followed file.
package Crabtel::Traffic;

use strict;
use warnings;

use Carp qw(croak);
use Crabtel::AuditFile;
use Crabtel::HttpConnection;
use Crabtel::Receiver qw(export_request framed);
use Crabtel::Repeater;
use Crabtel::Wait;
use Fcntl       qw(LOCK_EX);
use JSON::PP    qw(encode_json);
use List::Util  qw(pairs uniq);
use Time::HiRes qw(sleep);

my $BATCH = 10;
my $PAUSE = 0.2;

my %ROTATIONS = (
	renamed => ['create'],
	gzipped => [qw(create compress)],
	truncated => ['copytruncate']);

# Records are dated in closed hours, so that the keeper packs and rolls them up as they come.
my $EPOCH = $^T - 10 * 86_400;

# Files are followed locally, and through $lease.
sub new
{
	my ($class, $node, $lease) = @_;
	my $self = bless { node => $node, token => $node->add_member('sender', 'writer', 'default') },
	  $class;

	$self->_write_log($_, $lease) for sort keys %ROTATIONS;
	$self->_post(audit_log => 'bytes', action => 'exec');
	$self->_post(boot_events => 'boot_ms', template => 'python');
	$self->_post(sandbox_events => 'message', type => 'tick');
	$self->_post(sandbox_metrics => 'mem_bytes');
	$self->_export_spans;
	$self->_follow_events;
	return $self;
}

# Each has a name, a store, a column with the numbers, a condition for its rows, and a sender.
sub flows { my ($self) = @_; return @{ $self->{flows} }; }

# Its notes are the seq and the message of each event that the stream has given.
sub listener { my ($self) = @_; return $self->{listener}; }

sub acknowledged
{
	my ($self, $flow) = @_;

	return map { _numbers_of($_) } $flow->{sender}->notes;
}

sub rotate_logs
{
	my ($self) = @_;

	for my $log (@{ $self->{logs} })
	{
		_with_lock($log, sub { $log->rotate(@{ $ROTATIONS{ $log->name } }) });
	}
	return;
}

# Wait until each sender has got a further batch through, and the listener has had an event.
sub wait_for_progress
{
	my ($self) = @_;
	my %repeaters = (listener => $self->listener, map { $_->{name} => $_->{sender} } $self->flows);
	my %before = map { $_ => scalar $repeaters{$_}->notes } keys %repeaters;

	wait_until("progress of $_", sub { $repeaters{$_}->notes > $before{$_} }) for keys %repeaters;
	return;
}

# Wait until as many lines are stored as have been written by now.
sub wait_for_files
{
	my ($self) = @_;
	my %written =
	  map { $_->{name} => $BATCH * $_->{sender}->notes } grep { $_->{is_file} } $self->flows;
	my $behind = q{SELECT value, status FROM crabtel.source_status AS status
		JOIN json_each_text(:'written') ON key = name WHERE accepted < value::bigint};
	my $found;

	wait_until(sub { "the followed files\n$found" },
		sub { !($found = $self->{node}->query($behind, written => encode_json(\%written))) });
	return;
}

sub finish
{
	my ($self) = @_;

	$_->finish for uniq map { $_->{sender} } $self->flows;
	return;
}

sub _numbers_of
{
	my ($batch) = @_;

	return ($batch - 1) * $BATCH + 1 .. $batch * $BATCH;
}

# Where a repeat changes nothing, a batch is sent until it is acknowledged.  Elsewhere only once.
sub _sender
{
	my ($resends, $send) = @_;
	my ($batch, $is_through) = (0, 1);

	return Crabtel::Repeater->new(
		$PAUSE,
		sub {
			$batch++ if $is_through || !$resends;
			$is_through = eval { $send->(_numbers_of($batch)) };
			return $is_through ? $batch : ();
		});
}

# copytruncate would lose what is written during it.
sub _with_lock
{
	my ($log, $work) = @_;

	open my $folder, '<', $log->folder or croak "could not open a log's folder: $!";
	flock $folder, LOCK_EX or croak "could not lock a log's folder: $!";
	$work->();
	close $folder;
	return 1;
}

sub _write_log
{
	my ($self, $name, $lease) = @_;
	my $log = Crabtel::AuditFile->new($name, timely => 1)->append(q{});
	my $writer = _sender(
		1,
		sub {
			_with_lock($log, sub { $log->add($BATCH) });
		});

	push @{ $self->{logs} }, $log;
	for my $route ('local', $lease)
	{
		$self->{node}->query(
			q{INSERT INTO crabtel.sources (name, kind, location, via_lease, workspace_id)
			  VALUES (:'name', 'forkd_audit', :'location', nullif(:'route', 'local'), :'route')},
			name => "$route/$name",
			location => $log->location,
			route => $route);
		push @{ $self->{flows} },
		  {
			name => "$route/$name",
			store => 'audit_log',
			column => 'bytes',
			condition => "workspace_id = '$route' AND sandbox_id = '$name'",
			sender => $writer,
			is_file => 1
		  };
	}
	return;
}

sub _post
{
	my ($self, $store, $column, %fields) = @_;
	my $send = sub {
		my @records =
		  map { +{ ts => $EPOCH + $_, sandbox_id => 'posted', $column => "$_", %fields } } @_;

		return $self->{node}->request(
			POST => "/v1/ingest/$store",
			token => $self->{token},
			content => join("\n", map { encode_json($_) } @records))->{success};
	};

	push @{ $self->{flows} },
	  {
		name => "posted $store",
		store => $store,
		column => $column,
		condition => q{sandbox_id = 'posted'},
		sender => _sender($store eq 'sandbox_metrics', $send)
	  };
	return;
}

sub _export_spans
{
	my ($self) = @_;
	my ($node, $token) = @{$self}{qw(node token)};
	my $trace = 0;
	my @ways = (
		HTTP => sub {
			$node->request(
				POST => '/v1/traces',
				token => $token,
				headers => { 'Content-Type' => 'application/x-protobuf' },
				content => shift)->{success};
		},
		gRPC => sub { ($node->call(framed(shift), token => $token)->{'grpc-status'} // 1) == 0 });

	for my $way (pairs @ways)
	{
		$trace++;
		push @{ $self->{flows} },
		  {
			name => 'spans over ' . $way->key,
			store => 'spans',
			column => q{('x' || span_id)::bit(64)::bigint},
			condition => sprintf(q{trace_id = '%032x'}, $trace),
			sender => _sender(1, sub { $way->value->(export_request($trace, \@_)) })
		  };
	}
	return;
}

# As a browser does, it comes back with the last id that it had.
sub _follow_events
{
	my ($self) = @_;
	my $last_id = 0;

	$self->{listener} = Crabtel::Repeater->new(
		0.002,
		sub {
			my $stream = delete $self->{stream} // $self->_open_stream($last_id);
			my $paragraph = $stream->paragraph // return;

			$self->{stream} = $stream;
			my ($id, $message) = $paragraph =~ /\Aid: (\d+)\n.*"message": "(\d+)"/s or return;
			$last_id = $id;
			return "$id|$message";
		});
	return;
}

sub _open_stream
{
	my ($self, $last_id) = @_;

	sleep $PAUSE;
	my $stream = Crabtel::HttpConnection->begin(
		$self->{node}, 'GET /v1/sandboxes/posted/events?follow=1',
		$self->{token}, "Last-Event-ID: $last_id");

	return $stream->status == 200 ? $stream : croak 'no stream';
}

1;
