# Rows for every table, and a way to compare clusters: for dumps and upgrades.
package Crabtel::Contents;

use strict;
use warnings;

use Crabtel::AuditFile;
use Crabtel::History;
use Exporter qw(import);

our @EXPORT = qw(add_contents contents_of log_dir member_token wait_for_new_line);

my @INGESTED = qw(cursors rejects jobs job_workers job_nodes job_topologies worker_frames
  node_frames worker_minutes node_minutes sandbox_events boot_events http_requests tallies horizons
  retention tokens scrapes scrape_layouts series_blocks metered_nodes meters vitals mitos_sandboxes
  alerts spans revisions event_ids);
my @PIECES = qw(hot_metrics packed_metrics sealed_metrics);
my ($log, $token);

# Lease "live" is on $sshd and goes on changing; the rest is at rest.
sub add_contents
{
	my ($node, $sshd) = @_;

	$node->query('CREATE ROLE "Team A" IN ROLE crabtel_writer');
	$node->query(<<~'SQL');
		SELECT crabtel.grant_workspace('a', '"Team A"');
		GRANT SELECT ON crabtel.fleet TO "Team A";

		INSERT INTO crabtel.leases (id, slug, workspace_id, labels, state) VALUES
			('one', 'blue-crab', 'a', '{"owner": "zoë\n\"q\""}', 'active'),
			('two', 'blue-crab', 'a', '{}', 'released'),
			('three', NULL, 'b', '{}', 'active'),
			('gone', NULL, 'default', '{}', 'active');
		INSERT INTO crabtel.runs (id, lease_id, command)
		SELECT 'run-' || id, id, '{make,"a b"}' FROM crabtel.leases;

		INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1, memory_used_bytes, disk_percent)
		SELECT id, now() - age * interval '1.000001 s', age / 7.0, age * 1000003, age / 3.0
		FROM crabtel.leases, generate_series(1, 70) AS age;

		-- The start snapshot and the peak come from a sample that then leaves the ring.
		SELECT crabtel.record_run_sample(id, jsonb_build_object(
			'capturedAt', now() - interval '1 h', 'memoryUsedBytes', 9e9
		)) FROM crabtel.runs;
		INSERT INTO crabtel.run_samples (run_id, captured_at, load1, memory_used_bytes)
		SELECT 'run-' || lease_id, captured_at, load1, memory_used_bytes FROM crabtel.lease_samples;

		SELECT crabtel.finish_run('run-one', 0, '{"end": {"load1": 0.1, "memoryUsedBytes": 5}}');
		SELECT crabtel.finish_run('run-two', 3);
		DELETE FROM crabtel.leases WHERE id = 'gone';
		SQL
	$token = $node->query(q{SELECT crabtel.create_token('"Team A"', '1 day', 'zoë')});
	$node->add_lease('live', $sshd, ssh_fallback_ports => '{' . $sshd->port . '}');
	$node->wait_for_samples('live', 2);
	_add_history($node);
	_add_platforms($node);
	_add_traces($node);
	_add_ingested($node);
	return;
}

# The token that add_contents() made for "Team A".
sub member_token
{
	return $token;
}

# Metrics of every tier, logs that have partly expired, and rows that only a long retention keeps.
sub _add_history
{
	my ($node) = @_;

	$node->query(slices_sql('a', 0 .. 3) . slices_sql('brief', 0 .. 3));
	$node->query(<<~'SQL');
		SELECT crabtel.set_retention('audit_log', '500 years');
		SELECT crabtel.set_retention(name, keep, workspace)
		FROM unnest('{sandbox_metrics,sandbox_events,boot_events,http_requests}'::text[]) AS name,
			(VALUES ('brief', interval '1 hour'), ('a', '20 years')) AS rule (workspace, keep);

		CREATE TEMP TABLE dates (ts) AS VALUES (now() - interval '10 years'), (now() + interval '1 day');
		INSERT INTO crabtel.sandbox_metrics SELECT ts, 'a', 'box-1', 0.1, 5 FROM dates;
		INSERT INTO crabtel.http_requests (ts, workspace_id, status) SELECT ts, 'a', 200 FROM dates;
		INSERT INTO crabtel.audit_log (ts, workspace_id, action) SELECT ts, 'b', 'login' FROM dates;
		UPDATE crabtel.sandboxes SET vcpus = 2, labels = '{"team": "zoë"}' WHERE id = 'box-1';
		CALL crabtel.rollup();
		CALL crabtel.expire();
		SQL
	return;
}

# Series of a closed hour and of an open one, a Mitos node, an alert, its changed rule and a receiver.
sub _add_platforms
{
	my ($node) = @_;

	$node->query(<<~'SQL');
		SELECT crabtel.ingest('prometheus', format(
			E'mitos_pool_ready_snapshots{pool="zoë"} 0 %s\n', extract(epoch FROM now() + shift)::bigint * 1000
		), 'a') FROM unnest('{-3 hours,-1 min,2 hours}'::interval[]) AS shift;
		SELECT crabtel.ingest(kind, body, 'a', 'node') FROM (VALUES
			('forkd_metering', '{"Sandboxes": [{"ID": "fork", "MemoryUnique": 5, "EgressBytes": 7}]}'),
			('forkd_vitals', '{"sandboxes": [{"sandbox_id": "fork", "vitals": {"steal_fraction": 0.1}}]}'),
			('mitos', '{"items": [{"metadata": {"name": "claim", "namespace": "n"}}]}')
		) AS reports (kind, body);
		UPDATE crabtel.alert_rules SET hold = '0', threshold = 2 WHERE name = 'WarmPoolStarved';
		SELECT crabtel.evaluate_alerts();
		INSERT INTO crabtel.alertmanagers VALUES ('http://127.0.0.1:1', '/keys/token');
		INSERT INTO crabtel.warehouse (url, enabled) VALUES ('http://127.0.0.1:1', false);
		CALL crabtel.rollup();
		SQL
	return;
}

# A span that a restore must not sanitize before its key is back, and its revision.
sub _add_traces
{
	my ($node) = @_;

	$node->query(<<~'SQL');
		INSERT INTO crabtel.span_attribute_keys VALUES ('git.commit');
		INSERT INTO crabtel.spans (workspace_id, trace_id, span_id, name, attributes)
		VALUES ('a', md5('trace'), left(md5('span'), 16), 'zoë', '{"git.commit": "c", "sandbox.id": "fork"}');
		SELECT crabtel.ingest('cloudevent', jsonb_build_object(
			'id', '1', 'type', 'dev.mitos.workspace.revision.created',
			'data', jsonb_build_object('workspace', 'w', 'revision', 'r', 'traceId', md5('trace'))
		)::text, 'a');
		SQL
	return;
}

# A job, a reject, and a rotated log that is followed both locally and through "live".
sub _add_ingested
{
	my ($node) = @_;

	$log = Crabtel::AuditFile->new('followed')->add(20);
	$node->query(<<~'SQL', path => $log->path);
		INSERT INTO crabtel.sources (name, kind, location, via_lease)
		VALUES ('here', 'forkd_audit', :'path', NULL), ('there', 'forkd_audit', :'path', 'live');

		SET client_min_messages = warning;
		SELECT crabtel.ingest('forkd_audit', '{"op": "exec", "unix": 1778139738} {"op": 1}', 'a');
		SELECT crabtel.ingest('gempba', format(
			'{"version": 1, "ts": %s, "elapsed_seconds": %s,
			  "topology": {"nodes": [{"hostname": "a", "worker_ids": [0]}],
				"identities": [{"worker_id": 0, "hostname": "a", "pid": 7}]},
			  "workers": [{"worker_id": 0, "seq_no": %2$s, "worker_local_ms": %2$s000,
				"tasks_local_total": %2$s}],
			  "nodes": [{"hostname": "a", "sentinel_worker_id": 0, "sentinel_local_ms": %2$s000}]}',
			(extract(epoch FROM now())::bigint + tick) * 1000, tick
		), 'a') FROM generate_series(1, 3) AS tick;
		SELECT crabtel_private.trim_frames(job_id, min(ts))
		FROM crabtel_private.worker_frames GROUP BY job_id;
		SQL
	wait_for_new_line($node);
	$log->rotate(qw(create compress));
	wait_for_new_line($node);

	# By then the cursors of the rotated file have come to rest.
	$node->wait_for('SELECT count(*) = 2 FROM crabtel_private.cursors WHERE state = 3');
	return;
}

# Add a line to the followed log, and wait until each cluster has it from both sources.
sub wait_for_new_line
{
	my @nodes = @_;

	$log->add(1);
	$_->wait_for(
		q{SELECT count(*) >= 2 FROM crabtel.audit_log WHERE sandbox_id = 'followed' AND bytes = :n},
		n => $log->count) for @nodes;
	return;
}

# The rows of every public table and of what was ingested, the grants and the policies, by name.
sub contents_of
{
	my ($node) = @_;
	my @tables = split /\n/,
	  $node->query(q{SELECT tablename FROM pg_tables WHERE schemaname = 'crabtel'});
	my %queries = (
		grants => q{SELECT oid::regclass, relrowsecurity, unnest(relacl) FROM pg_class
			WHERE relnamespace::regnamespace::text LIKE 'crabtel%'},
		'grants on functions' => q{SELECT oid::regprocedure, unnest(proacl) FROM pg_proc
			WHERE pronamespace::regnamespace::text LIKE 'crabtel%'},
		policies => 'TABLE pg_policies',
		audit_log => q{SELECT to_jsonb(audit_log) - 'stored_at' FROM crabtel.audit_log},
		series => 'TABLE crabtel.metric_samples',
		counts => 'SELECT name, accepted, rejected, gaps FROM crabtel.source_status',
		(map { ("private $_" => "TABLE crabtel_private.$_") } @INGESTED),
		(   map { ("private $_" => "SELECT * FROM crabtel_private.$_ WHERE sandbox_id <> 'live'") }
			  @PIECES),
		map { $_ => "TABLE crabtel.$_" } @tables);
	my %contents;

	$queries{lease_samples} .=
	  q{ EXCEPT SELECT * FROM crabtel.lease_samples WHERE lease_id = 'live'};

	my @names = keys %queries;
	my @results = split /^====$/m, $node->query(join ";\n\\echo ====\n", @queries{@names}), -1;
	@contents{@names} = map {
		[ sort grep { length } split /\n/ ]
	} @results;
	$contents{'what a member sees'} =
	  $node->query(q{SET ROLE "Team A"; SELECT id FROM crabtel.leases ORDER BY id});
	$contents{"history of $_"} = answers_of($node, $_) for qw(a brief);
	return \%contents;
}

1;
