# A source, a process and a jump keep to the lease that they named, and never reach another workspace's box.
use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::Cluster;
use Crabtel::Outcome;
use Crabtel::Sshd;
use Test::More;

my ($ours, $theirs, $inner) = map { Crabtel::Sshd->new(config => 'MaxStartups 100') } 1 .. 3;
my $node = Crabtel::Cluster->launch(
	'main',
	'crabtel.process_interval' => '200ms',
	'crabtel.sample_timeout' => '2min');
my $log = Crabtel::AuditFile->new('log')->add(1);

sub refer_to
{
	my ($name) = @_;

	$node->query(
		q{INSERT INTO crabtel.sources (name, kind, location, workspace_id, via_lease, poll_interval)
		  VALUES (:'name', 'forkd_audit', :'path', 'a', :'name', '100 ms');
		  INSERT INTO crabtel.sandboxes (id, workspace_id, pid, via_lease) VALUES ('on ' || :'name', 'a', :pid, :'name')},
		name => $name,
		path => $log->path,
		pid => $$);
	$node->add_lease("behind $name", $inner, workspace_id => 'a', ssh_jump_lease => $name);
	return;
}

sub lines_of
{
	my ($name) = @_;

	return $node->query(q{SELECT accepted FROM crabtel.source_status WHERE name = :'name'},
		name => $name);
}

sub is_reached
{
	my ($name, $why) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	$log->add(1);
	$node->wait_for(
		q{SELECT accepted = :lines AND pid_state = 'running' FROM crabtel.source_status, crabtel.sandboxes
		  WHERE name = :'name' AND via_lease = name},
		name => $name,
		lines => $log->count);
	return is_sampled($node, "behind $name", $why, 1);
}

# Lease $taker is at work meanwhile, and so would be the references if they went through it.
sub is_cut_off
{
	my ($name, $taker, $why) = @_;
	my $read = lines_of($name);
	local $Test::Builder::Level = $Test::Builder::Level + 1;

	$node->wait_for(
		q{SELECT last_error = format('via_lease "%s" is not an active lease with a host', name)
			AND pid_error LIKE 'via_lease is not%'
		  FROM crabtel.source_status, crabtel.sandboxes WHERE name = :'name' AND via_lease = name},
		name => $name);
	$log->add(1);
	$node->wait_for_samples($taker, 3);
	fails_with($node, "behind $name", qr/^config: jump host "$name" is not/, $why);
	return is lines_of($name), $read, 'and nothing more is read';
}

$node->add_lease('web-1', $ours, slug => 'web', workspace_id => 'a');
$node->add_lease('bastion', $ours, workspace_id => 'infra');
refer_to($_) for qw(web bastion);
is_reached('web', 'a slug is reached');
is_reached('bastion', 'and so is an id in another workspace');

$node->query(q{UPDATE crabtel.leases SET state = 'released' WHERE id = 'web-1'});
$node->add_lease('their-web', $theirs, slug => 'web', workspace_id => 'b');
is_cut_off('web', 'their-web', 'another workspace that takes the slug is not');

$node->add_lease('web-2', $ours, slug => 'web', workspace_id => 'a');
is_reached('web', 'the next lease of its own workspace is');

# In one transaction, so that the workers never see the id unused.
$node->query(
	q{BEGIN;
	  CREATE TEMP TABLE taker AS SELECT * FROM crabtel.leases WHERE id = 'their-web';
	  UPDATE taker SET id = 'bastion', slug = NULL;
	  DELETE FROM crabtel.leases WHERE id = 'bastion';
	  INSERT INTO crabtel.leases TABLE taker;
	  COMMIT});
is_cut_off('bastion', 'bastion', 'nor is another workspace that uses the id again');

done_testing;
