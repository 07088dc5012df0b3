# PandaStack's event files are followed as their sandboxes come and go.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Follower;
use Crabtel::Operator;
use Crabtel::Process;
use Crabtel::Wait;
use File::Path              qw(make_path remove_tree);
use POSIX                   qw(strftime);
use PostgreSQL::Test::Utils qw(append_to_file);
use Test::More;

my $CROWD = 1000;

my $node = Crabtel::Follower->launch('main');
my ($sshd, $tools) = $node->add_route('ssh');
my $vms = log_dir() . '/vms';
my $written = 0;

# Each has a time of its own.
sub next_event
{
	my ($id) = @_;

	return sprintf qq({"time":"%sZ","sandbox_id":"%s","type":"test.tick"}\n),
	  strftime('%FT%T', gmtime $^T - ++$written), $id;
}

sub add_event
{
	my @sandboxes = @_;

	for my $id (@sandboxes)
	{
		make_path("$vms/$id");
		append_to_file("$vms/$id/events.jsonl", next_event($id));
	}
	return;
}

sub delete_sandbox
{
	my @sandboxes = @_;

	remove_tree(map { "$vms/$_" } @sandboxes);
	return;
}

# Both routes come to have every event once, apart from $missed over SSH, and are at ease.
sub has_all
{
	my ($name, $missed) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $through_ssh = $written - ($missed // 0);

	$node->wait_for(
		q{SELECT every(state = 'following' AND lag_bytes = 0
			AND accepted >= CASE name WHEN 'ssh' THEN :ssh ELSE :local END)
		  FROM crabtel.source_status},
		ssh => $through_ssh,
		local => $written);
	return is $node->query(
		q{SELECT last_error, gaps, accepted,
			(SELECT count(DISTINCT ts) FROM crabtel.sandbox_events WHERE workspace_id = name)
		  FROM crabtel.source_status ORDER BY name}),
	  join("\n", map { "|0|$_|$_" } $written, $through_ssh), $name;
}

sub wait_for_state
{
	my ($state) = @_;

	return $node->wait_for(q{SELECT every(state = :'state') FROM crabtel.source_status},
		state => $state);
}

$node->query(
	q{INSERT INTO crabtel.sources (name, kind, location, via_lease, workspace_id)
	  SELECT route, 'pandastack_events', :'location', nullif(route, 'local'), route
	  FROM unnest('{local, ssh}'::text[]) AS route},
	location => "$vms/*/events.jsonl");

ok wait_for_state('waiting'), 'a missing folder is reported';
make_path($vms);
has_all('a folder without sandboxes is not');

add_event(qw(stays stays brief));
has_all('new sandboxes are found');

subtest 'a folder that is away for a while' => sub {
	rename $vms, "$vms.away" or die "rename: $!";
	wait_for_state('waiting');
	$node->wait_for_verdicts;
	rename "$vms.away", $vms or die "rename: $!";
	add_event('stays');
	has_all('is not read again');
};

subtest 'a thousand sandboxes' => sub {
	my $ingester = $node->worker_pid('ingester');
	my $descriptors = descriptor_count($ingester);

	add_event(1 .. $CROWD);
	has_all('are followed at once');

	# A rename keeps the inode, as the file system may when it makes the next file.
	rename "$vms/1", "$vms/heir" or die "rename: $!";
	truncate "$vms/heir/events.jsonl", 0 or die "truncate: $!";
	add_event('heir');
	has_all('a reused inode is a new file');

	delete_sandbox('heir', 2 .. $CROWD);
	ok $node->wait_for('SELECT count(*) = 2 * 2 FROM crabtel_private.cursors'),
	  'their cursors go with them';
	ok wait_until('closed files', sub { descriptor_count($ingester) <= $descriptors + 10 }),
	  'so do their descriptors';
	has_all('and they leave no gap');
};

subtest 'sandboxes that come and go while the server is down' => sub {
	add_event('doomed', ('stays') x 20);
	has_all('one is read');
	$node->stop;
	delete_sandbox('doomed');
	add_event(qw(stays late));
	$node->start;
	has_all('reading goes on');
};

subtest 'a sandbox that is deleted before its last line is read' => sub {
	add_event('brief');
	has_all('the file is open');
	open my $file, '>>', "$vms/brief/events.jsonl" or die "open: $!";
	delete_sandbox('brief');
	print {$file} next_event('brief');
	close $file;
	has_all('that line is read where the file is held open', 1);
};

subtest 'sandboxes that always vanish between the listing and the reading' => sub {
	append_to_file("$tools/stat", <<~"SH");
		#!/bin/sh
		/usr/bin/stat "\$@"
		case \$3 in %f*) echo "81a4 1 \$\$ 100 1 $vms/\$\$/events.jsonl"; esac
		SH
	chmod 0700, "$tools/stat" or die "chmod: $!";

	# The shell remembers where it found stat.
	$node->restart;
	add_event(qw(stays last));
	has_all('do not hold up the others', 1);
};

is complaints($node), q{}, 'the log is quiet';

done_testing;
