# The limits on what comes in through SQL, each at its edge and one past it.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Limits;
use Test::More;

my $node = Crabtel::Cluster->launch('main');
cap_memory($node, 1024 * $MIB);

$node->query(<<~'SQL');
	CREATE TABLE outcome (accepted bigint, rejected bigint);

	-- "accepted/rejected", and why.
	CREATE FUNCTION took(kind text, body text) RETURNS text LANGUAGE sql AS $$
		INSERT INTO outcome SELECT * FROM crabtel.ingest(kind, body);
		SELECT concat_ws(' ', accepted || '/' || rejected, (SELECT min(reason) FROM crabtel.rejects)) FROM outcome;
	$$;

	-- Fill the place of the first "~".
	CREATE FUNCTION padded(template text, size integer, filler text DEFAULT ' ') RETURNS text
	RETURN format(replace(template, '~', '%s'), repeat(filler, size + 1 - octet_length(template)));

	CREATE FUNCTION listed(template text, count integer, separator text DEFAULT ',') RETURNS text
	RETURN (SELECT string_agg(replace(template, '#', n::text), separator) FROM generate_series(1, count) AS n);

	-- An audit line between two good ones.
	CREATE FUNCTION audit(line text) RETURNS text
	RETURN took('forkd_audit', format(E'%s\n%s\n%1$s\n', '{"op": "good", "unix": 1778139738}', line));

	CREATE FUNCTION event(members text) RETURNS text
	RETURN took('sandbox_events', format('{"ts": 1778139738, "type": "t", %s}', members));

	CREATE FUNCTION broadcast(workers text, nodes text DEFAULT '', more text DEFAULT '') RETURNS text
	RETURN format('{"version": 1, "ts": 1778139738000, "elapsed_seconds": 1, "workers": [%s], "nodes": [%s]%s}', workers, nodes, more);

	CREATE FUNCTION spans(more text) RETURNS text
	RETURN format('{"resourceSpans": [{"scopeSpans": [{"spans": [{"traceId": "%s", "spanId": "%s", "name": "n",
		"startTimeUnixNano": "1778139738000000000", "endTimeUnixNano": "1778139739000000000"%s}]}]}]}',
		repeat('a', 32), repeat('a', 16), more);

	INSERT INTO crabtel.leases (id) VALUES ('box');
	INSERT INTO crabtel.span_attribute_keys SELECT 'k' || n FROM generate_series(1, 65) AS n;
	SQL

# The warnings and the last line of output, or the error.  The SQL has the size as :n, and is undone.
sub outcome
{
	my ($sql, $size) = @_;
	my $failed = $node->psql(
		'postgres', "SET client_min_messages = warning; BEGIN; $sql; ROLLBACK",
		extra_params => ["--set=n=$size"],
		stdout => \my $output,
		stderr => \my $errors);

	return $failed
	  ? $errors =~ s/.*?ERROR:  //sr
	  : $errors =~ s/(?<=.)\z/\n/r . $output =~ s/.*\n//sr;
}

my $NESTED = q{repeat('[', :n - %1$d) || repeat(']', :n - %1$d)};
my $SOURCE = q{INSERT INTO crabtel.sources (name, kind, location, options) VALUES};
my $STORED = 'RETURNING true';

#<<<
my @edges = (
	# Lines
	[ 'bytes of a line', $MIB, q{SELECT audit(padded('{"op": "x", "unix": 1778139738~}', :n))},
		'3/0', qr{^2/1 .*too long.* 1 MiB} ],
	[ 'bytes of a line of history', $MIB,
		q{SELECT took('http_requests', padded('{"ts": 1778139738, "status": 200~}', :n) || E'\n{"ts": 1778139738, "status": 200}')},
		'2/0', qr{^1/1 .*too long.* 1 MiB} ],
	[ 'bytes of a CloudEvent', $MIB,
		q{SELECT took('cloudevent', padded(
			'{"id": "1", "type": "dev.mitos.workspace.revision.created", "data": {"workspace": "w", "revision": "r"}~}', :n))},
		'1/0', qr{^0/1 .*1 MiB} ],
	[ 'depth of a line', 64,
		sprintf(qq{SELECT audit('{"op": "x", "unix": 1778139738, "more": ' || $NESTED || '}')}, 1),
		'3/0', qr{^2/1 .*deep} ],
	[ 'rejects kept of a source', 1000,
		q{SELECT took('audit_log', repeat(E'{}\n', :n)); SELECT rejected || ' ' || (SELECT count(*) FROM crabtel.rejects) FROM outcome},
		'1000 1000', '1001 1000' ],
	[ 'rejects kept of a workspace', 10_000,
		q{SELECT crabtel.ingest('audit_log', repeat(E'{}\n', least(1000, :n - done)), source => done::text)
		  FROM generate_series(0, :n - 1, 1000) AS done; SELECT count(*) FROM crabtel.rejects},
		10_000, 10_000 ],

	# History
	[ 'bytes of an id', 255, q{SELECT event(format('"sandbox_id": "%s"', repeat('x', :n)))},
		'1/0', qr{^0/1 .*longer than 255} ],
	[ 'bytes of a workspace', 255, q{SELECT crabtel.ingest('audit_log', '', repeat('x', :n))},
		'(0,0)', qr/1 to 255 bytes/ ],
	[ "bytes of a source's name", 255, q{SELECT crabtel.ingest('audit_log', '', source => repeat('x', :n))},
		'(0,0)', qr/1 to 255 bytes/ ],
	[ 'bytes kept of a text', 255,
		q{SELECT event(format('"sandbox_id": "s", "code": "%s"', repeat('x', :n))); SELECT length(code) FROM crabtel.sandbox_events},
		255, 255 ],
	[ 'bytes kept of a message', 2 * $KIB,
		q{SELECT event(format('"sandbox_id": "s", "message": "%s"', repeat('x', :n))); SELECT length(message) FROM crabtel.sandbox_events},
		2048, 2048 ],
	[ 'characters kept of a command', 256,
		q{INSERT INTO crabtel.audit_log (action, detail) VALUES ('exec', repeat('x', :n));
		  SELECT replace(detail, repeat('x', 256), 'all') FROM crabtel.audit_log WHERE action = 'exec'},
		'all', 'all ...(truncated)' ],
	[ 'bytes of metadata, as jsonb', 8 * $KIB,
		q{SELECT event(format('"sandbox_id": "s", "metadata": {"k": "%s"}', repeat('x', :n - pg_column_size('{"k": ""}'::jsonb))))},
		'1/0', qr{^0/1 .*8 kB} ],
	[ 'the year of a sample', 9999,
		q{INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id) VALUES (make_timestamptz(:n, 1, 1, 0, 0, 0, 'UTC'), 's');
		   SELECT count(*) FROM crabtel.sandbox_metrics},
		1, qr/years 1 and 9999/ ],
	[ "samples of a sandbox's hour", 4_000_000,
		q{INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct)
		  SELECT date_trunc('hour', now()) - tick * interval '1 us', 's', 1 FROM generate_series(1, :n) AS tick;
		  CALL crabtel.rollup();
		  SELECT count(*) || ' until ' || date_trunc('hour', now()) - max(ts) FROM crabtel.sandbox_metrics},
		'4000000 until 00:00:00.000001', qr/more than 4000000 samples.*\n4000000 until 00:00:00.000002\z/s ],
	[ 'buckets of a report', 1_000_000,
		q{SELECT count(*) FROM crabtel.overview('default', 'epoch', timestamptz 'epoch' + :n * interval '1 s', '1 s')},
		1_000_000, qr/limit is 1000000/ ],
	[ 'days of a step', 40_000, q{SELECT count(*) > 0 FROM crabtel.overview(step => :n * interval '1 day')},
		't', qr/to 40000 days/ ],

	# Leases
	[ "bytes of a lease's id", 255, qq{INSERT INTO crabtel.leases (id) VALUES (repeat('x', :n)) $STORED},
		't', qr/id_has_1_to_255_bytes/ ],
	[ 'bytes of a slug', 255, qq{UPDATE crabtel.leases SET slug = repeat('x', :n) $STORED},
		't', qr/slug_has_1_to_255_bytes/ ],
	[ 'fallback ports', 8, qq{UPDATE crabtel.leases SET ssh_fallback_ports = array_fill(22, ARRAY[:n]) $STORED},
		't', qr/at_most_8_fallback_ports/ ],
	[ 'samples kept in a ring', 60,
		q{INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1)
		  SELECT 'box', now() - age * interval '1 s', age FROM generate_series(1, :n) AS age;
		  SELECT count(*) || ' up to ' || max(load1) FROM crabtel.lease_samples},
		'60 up to 60', '60 up to 60' ],
	(map {
		my ($column, $most) = @$_;
		[ "$column as stored", $most,
			qq{INSERT INTO crabtel.lease_samples (lease_id, $column) VALUES ('box', :n) RETURNING $column}, $most, $most ]
	} [ cpu_count => 1_000_000 ], [ load1 => 10_000 ], [ memory_percent => 100 ], [ cpu_pct => 100_000_000 ],
		[ cpu_limit => 1_000_000 ], [ net_rx_bytes => 9_007_199_254_740_991 ]),
	[ "characters kept of a sample's source", 32,
		q{INSERT INTO crabtel.lease_samples (lease_id, load1, source) VALUES ('box', 1, repeat('x', :n)) RETURNING length(source)},
		32, 32 ],
	[ 'minutes that a sample may be ahead', 5,
		q{INSERT INTO crabtel.lease_samples (lease_id, load1, captured_at) VALUES ('box', 1, now() + :n * interval '1 min')
		  RETURNING captured_at = now() + :n * interval '1 min'},
		't', 'f' ],

	# Sources
	[ 'bytes of a path', $KIB, qq{$SOURCE ('s', 'forkd_audit', padded('/~', :n, 'x'), '{}') $STORED},
		't', qr/1,024 bytes/ ],
	[ 'bytes of a URL', 2 * $KIB, qq{$SOURCE ('s', 'mitos', padded('http://127.0.0.1/~', :n, 'x'), '{}') $STORED},
		't', qr/2,048 bytes/ ],
	[ 'max_bytes', 128 * $MIB, qq{$SOURCE ('s', 'mitos', '/x', jsonb_build_object('max_bytes', :n)) $STORED},
		't', qr/up to 128 MB/ ],
	[ 'series_limit', 1_000_000, qq{$SOURCE ('s', 'prometheus', '/x', jsonb_build_object('series_limit', :n)) $STORED},
		't', qr/1 to 1000000/ ],

	# Listings
	[ 'bytes of a listing', 128 * $MIB, q{SELECT took('pandastack', padded('[{"id": "a"},~{"id": "b"}]', :n))},
		'2/0', qr/may have 128 MiB/ ],
	[ 'items of a listing', 1_000_000,
		q{SELECT took('pandastack', '[{"id": "a"}' || repeat(',{}', :n - 1) || ']');
		  SELECT accepted || '/' || rejected FROM outcome},
		'1/999999', '1/1000001' ],

	# Scrapes
	[ 'bytes of a scrape', 128 * $MIB, q{SELECT took('prometheus', padded(E'a 1\n#~\nb 1\n', :n))},
		'2/0', qr/may have 128 MiB/ ],
	[ 'series by hand', 100_000, q{SELECT took('prometheus', listed(E'm{n="#"} 1\n', :n, ''))},
		'100000/0', qr{^100000/1 series_limit of 100000} ],
	[ 'labels of a series', 128, q{SELECT took('prometheus', format(E'm{%s} 1\ngood 1\n', listed('l#="x"', :n)))},
		'2/0', qr{^1/1 .*128 labels} ],
	[ 'bytes of a series', 16 * $KIB, q{SELECT took('prometheus', padded('m{l="~"}', :n, 'x') || E' 1\ngood 1\n')},
		'2/0', qr{^1/1 .*16 kB} ],
	[ "bytes of a metric's name", 255, q{SELECT took('prometheus', repeat('m', :n) || E' 1\ngood 1\n')},
		'2/0', qr{^1/1 .*255 bytes} ],

	# GemPBA
	[ 'bytes of a broadcast', 128 * $MIB,
		q{SELECT took('gempba', padded(broadcast('', more => '~'), :n) || E'\n' || broadcast(''))},
		'2/0', qr{^1/1 .*too long.* 128 MiB} ],
	[ 'workers, each with an edge to all', 1024,
		q{SELECT took('gempba', broadcast(string_agg(format(
			'{"worker_id": %s, "seq_no": 1, "edges_out": [{"to": 0}, %s]}', worker % 1024, edges), ',')))
		  FROM generate_series(1, :n) AS worker, listed('{"to": #, "bytes": 1, "count": 1}', 1023) AS edges},
		'1/0', qr{^0/1 .*1024 workers} ],
	[ 'sockets of a host', 8,
		q{SELECT took('gempba', broadcast('', format('{"hostname": "h", "sentinel_local_ms": 1, "sockets": [%s]}', listed('{"socket_id": #}', :n))))},
		'1/0', qr{^0/1 .*8} ],
	[ 'bytes of XML for topology()', 16 * $MIB, q{SELECT count(*) FROM crabtel.topology(repeat(' ', :n))},
		qr/not .*XML|could not/, qr/larger than 16 MiB/ ],

	# Traces
	[ 'bytes of an OTLP request', 32 * $MIB, q{SELECT took('otlp', padded(spans('~'), :n))},
		'1/0', qr/may have 32 MiB/ ],
	[ 'depth of an OTLP request', 64, sprintf(qq{SELECT took('otlp', spans(', "more": ' || $NESTED))}, 7),
		'1/0', qr{^0/1 .*deep} ],
	[ 'attributes kept of a span', 64,
		q{SELECT took('otlp', spans(format(', "attributes": [%s]', listed('{"key": "k#", "value": {"boolValue": true}}', :n))));
		  SELECT count(*) FROM crabtel.spans, jsonb_object_keys(attributes)},
		64, 64 ],
	[ 'attributes read of a span in JSON', 1024,
		q{SELECT took('otlp', spans(format(', "attributes": [%s, {"key": "k1", "value": {"boolValue": true}}]', listed('{"key": "#"}', :n - 1))));
		  SELECT count(*) FROM crabtel.spans, jsonb_object_keys(attributes)},
		1, 0 ],
	[ 'bytes kept of an attribute', 255,
		q{SELECT took('otlp', spans(format(', "attributes": [{"key": "k1", "value": {"stringValue": "%s"}}]', repeat('x', :n))));
		  SELECT length(attributes ->> 'k1') FROM crabtel.spans},
		255, 255 ]);
#>>>

for my $edge (@edges)
{
	my ($what, $limit, $sql, @expected) = @$edge;

	has_edge($what, $limit, sub { outcome($sql, @_) }, @expected);
}

# Inputs of an allowed size, in the shapes that take the most memory.
#<<<
my @crowded = (
	[ 'empty lines', audit_log => q{repeat(E'\n', :n)}, qr{^0/0$} ],
	[ 'one series', prometheus => q{repeat(E'm 1\n', :n / 4)}, qr{^33554432/0$} ],
	[ 'one string', pandastack => q{padded('[{"id": "a", "template": "~"}]', :n, 'x')}, qr{^0/1 .*255} ],
	[ 'metadata', pandastack => q{'[{"id": "a", "metadata": {"k": [' || repeat('1,', :n / 2 - 20) || '1]}}]'},
		qr{^0/1 .*256 MiB} ],
	[ 'labels', mitos => q{'{"items": [{"metadata": {"name": "a", "labels": {' || repeat('"k":"",', :n / 8) || '"k":""}}}]}'},
		qr{^0/1 .*256 MiB} ],
	[ 'ports', crabbox => q{'[{"id": "a", "sshFallbackPorts": [' || repeat('1,', :n / 2 - 30) || '1]}]'},
		qr{^0/1 .*more than} ],
	[ 'edges', gempba =>
		q{broadcast('{"worker_id": 0, "seq_no": 1, "edges_out": [' || repeat('{"to":1},', :n / 9 - 50) || '{"to":1}]}')},
		qr{^0/1 .*more than 1024} ],
	[ 'CPUs', gempba =>
		q{broadcast('', more => format(', "topology": {"identities": [%s]}',
			listed('{"allowed_cpu_ids": [' || listed('#', 8191) || ']}', 1024)))},
		qr{^0/1 .*256 MiB} ]);
#>>>

for my $input (@crowded)
{
	my ($name, $kind, $body, $expected) = @$input;

	like(outcome("SELECT took('$kind', $body)", 128 * $MIB), $expected, "$kind that is all $name");
}

# Each copy of the block unpacks to 16 MB.
cap_memory($node, 1536 * $MIB);
has_edge(
	"blocks of a source's hour in one query",
	63,
	sub { outcome(<<~'SQL', @_) },
		SELECT took('prometheus', string_agg('m 1 ' || start + n, E'\n'))
		FROM generate_series(1, 1 << 20) AS n,
			CAST(extract(epoch FROM date_trunc('hour', now(), 'UTC') - interval '2 h') * 1000 AS bigint) AS start;
		CALL crabtel.rollup();
		INSERT INTO crabtel_private.series_blocks
		SELECT hour, stored_at, workspace_id, source, name || n, block
		FROM crabtel_private.series_blocks, generate_series(2, :n) AS n;
		SELECT value FROM crabtel.metric_samples LIMIT 1
		SQL
	1,
	qr/more than 1 GB/);

cap_memory($node, 300 * $MIB);
like(
	outcome(q{SELECT took('pandastack', repeat(' ', :n))}, 128 * $MIB),
	qr/^out of memory/,
	'with too little memory a statement fails');
is($node->query('SELECT id FROM crabtel.leases'), 'box', 'what was stored is still there');
has_survived($node);

done_testing();
