SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA crabtel;
CREATE EXTENSION IF NOT EXISTS crabtel WITH SCHEMA crabtel;
COMMENT ON EXTENSION crabtel IS 'telemetry for CI runners, sandboxes and compute jobs';
CREATE VIEW public.loads AS
 SELECT lease_status.id,
    lease_status.load1
   FROM crabtel.lease_status;
COPY crabtel.alert_rules (name, enabled, comparison, threshold, hold, range, severity, summary, changed) FROM stdin;
RejectsRising	t	>	0	00:00:00	00:10:00	warning	Records of a source are rejected	t
\.
COPY crabtel.alertmanagers (url, token_path, ca_path, last_error) FROM stdin;
http://alerts.invalid	/etc/crabtel/keys/alerts	\N	\N
\.
COPY crabtel.lease_samples (lease_id, captured_at, source, cpu_count, load1, load5, load15, memory_used_bytes, memory_total_bytes, memory_percent, disk_used_bytes, disk_total_bytes, disk_percent, uptime_seconds, cpu_pct, cpu_steal_pct, cpu_limit, net_rx_bytes, net_tx_bytes, disk_rd_bytes, disk_wr_bytes) FROM stdin;
one	2025-01-06 00:00:15.000001+00	ssh-linux	4	0.14285714285714285	0.5	0.25	1048576	1073741824	32	1024	1048576	20	600	150	1	2.5	1	2	3	4
one	2025-01-06 00:00:30.000002+00	ssh-linux	4	0.2857142857142857	0.5	0.25	2097152	1073741824	32	2048	1048576	20	600	150	1	2.5	1	2	3	4
\.
COPY crabtel.leases (id, slug, workspace_id, provider, target, state, host, ssh_port, ssh_user, ssh_key_path, ssh_host_key, labels, ssh_fallback_ports, ssh_passphrase_path, ssh_known_hosts_path, ssh_jump_lease, created_at, updated_at, expires_at, ended_at, ssh_allowed_networks, listed_by) FROM stdin;
one	blue-crab	a	static	linux	released	box.invalid	22	ci	/etc/crabtel/keys/ci	ssh-ed25519 AAAA	{"org": "o", "class": "c", "owner": "zoë\\n\\"q\\"", "serverType": "s"}	{2222}	\N	\N	\N	2026-12-23 18:41:20.332279+00	2026-12-23 18:41:20.332279+00	2025-01-06 00:00:00+00	2026-12-23 18:41:20.332279+00	{192.0.2.0/24}	\N
two	\N	b	\N	linux	active	\N	22	\N	\N	\N	{}	\N	\N	\N	\N	2026-12-23 18:41:20.337621+00	2026-12-23 18:41:20.337621+00	\N	\N	\N	\N
\.
COPY crabtel.run_samples (run_id, captured_at, source, cpu_count, load1, load5, load15, memory_used_bytes, memory_total_bytes, memory_percent, disk_used_bytes, disk_total_bytes, disk_percent, uptime_seconds, cpu_pct, cpu_steal_pct, cpu_limit, net_rx_bytes, net_tx_bytes, disk_rd_bytes, disk_wr_bytes) FROM stdin;
one	2025-01-06 00:00:15.000001+00	ssh-linux	4	0.14285714285714285	0.5	0.25	1048576	1073741824	32	1024	1048576	20	600	150	1	2.5	1	2	3	4
one	2025-01-06 00:00:30.000002+00	ssh-linux	4	0.2857142857142857	0.5	0.25	2097152	1073741824	32	2048	1048576	20	600	150	1	2.5	1	2	3	4
\.
COPY crabtel.runs (id, lease_id, command, state, exit_code, started_at, ended_at, workspace_id, label, start_snapshot, end_snapshot, peak_memory_used_bytes, listed_by) FROM stdin;
one	one	{make,"a b"}	failed	3	2025-01-06 00:00:00+00	2026-12-23 18:41:20.347134+00	a	build	{"load1": 0.142857142857143, "load5": 0.5, "load15": 0.25, "source": "ssh-linux", "cpuCount": 4, "capturedAt": "2025-01-06T00:00:15.000001Z", "diskPercent": 20, "diskUsedBytes": 1024, "memoryPercent": 32, "uptimeSeconds": 600, "diskTotalBytes": 1048576, "memoryUsedBytes": 1048576, "memoryTotalBytes": 1073741824}	{"load1": 0.285714285714286, "load5": 0.5, "load15": 0.25, "source": "ssh-linux", "cpuCount": 4, "capturedAt": "2025-01-06T00:00:30.000002Z", "diskPercent": 20, "diskUsedBytes": 2048, "memoryPercent": 32, "uptimeSeconds": 600, "diskTotalBytes": 1048576, "memoryUsedBytes": 2097152, "memoryTotalBytes": 1073741824}	2097152	\N
two	two	{}	running	\N	2025-01-06 00:00:00+00	\N	b	\N	\N	\N	\N	\N
\.
COPY crabtel.sandboxes (workspace_id, id, template, status, vcpus, memory_bytes, parent_id, labels, agent_id, status_at, last_event_at, created_at, pid, via_lease, pid_set_at, pid_identity, pid_state, pid_error, listed_by, first_egress_bytes, first_egress_at) FROM stdin;
b	two	\N	running	\N	\N	\N	{}	\N	2026-12-23 18:41:20.337621+00	\N	2026-12-23 18:41:20.337621+00	\N	\N	\N	\N	\N	\N	\N	\N	\N
a	lone	\N	\N	\N	\N	\N	{}	\N	\N	\N	2026-12-23 18:41:20.352114+00	\N	\N	\N	\N	\N	\N	\N	\N	\N
a	one	python	deleted	2.5	1073741824	\N	{"org": "o", "class": "c", "owner": "zoë\\n\\"q\\"", "serverType": "s"}	agent-1	2026-12-23 18:41:20.332279+00	2025-01-06 01:20:00+00	2026-12-23 18:41:20.332279+00	\N	\N	\N	\N	\N	\N	\N	\N	\N
brief	one	python	failed	\N	\N	\N	{}	agent-1	2025-01-06 01:20:00+00	2025-01-06 01:20:00+00	2026-12-23 18:41:20.354478+00	\N	\N	\N	\N	\N	\N	\N	\N	\N
a	box	python	\N	2	\N	\N	{"team": "zoë"}	agent-1	\N	\N	2026-12-23 18:41:20.348107+00	\N	\N	\N	\N	\N	\N	\N	\N	\N
brief	box	python	\N	2	\N	\N	{"team": "zoë"}	agent-1	\N	\N	2026-12-23 18:41:20.348107+00	\N	\N	\N	\N	\N	\N	\N	\N	\N
a	fork	t	running	\N	\N	\N	{"claim": "claim", "namespace": "n"}	\N	2026-12-23 18:41:20.407195+00	\N	2026-12-23 18:41:20.407195+00	\N	\N	\N	\N	\N	\N	node	7	2026-12-23 18:41:20.407195+00
\.
COPY crabtel.sources (name, kind, location, via_lease, workspace_id, poll_interval, enabled, options, id) FROM stdin;
cluster	mitos	https://cluster.invalid	\N	a	\N	f	{"timeout": "5 s", "allowed_networks": ["192.0.2.0/24"]}	90bbefef-6a18-4fbe-a012-a4ea7dcba397
log	forkd_audit	/var/log/forkd/audit.jsonl	\N	b	\N	f	{}	a712d86b-92f3-414b-a2ae-23e3cad5f541
\.
COPY crabtel.span_attribute_keys (key, built_in) FROM stdin;
git.commit	f
\.
COPY crabtel.warehouse (url, credentials_path, ca_path, database, cluster, shard_urls, enabled, ship_interval, timeout, hold) FROM stdin;
http://warehouse.invalid	\N	\N	crabtel	\N	{}	f	00:00:05	00:01:00	7 days
\.
COPY crabtel.workspace_grants (workspace_id, member) FROM stdin;
a	"Team A"
\.
COPY crabtel_private.alerts (name, workspace_id, labels, value, threshold, severity, active_at, fired_at, resolved_at) FROM stdin;
RejectsRising	a	{"source": "ingest"}	1	0	warning	2026-12-23 18:41:20.424108+00	2026-12-23 18:41:20.424108+00	\N
\.
COPY crabtel_private.audit_log (ts, workspace_id, action, sandbox_id, detail, exit_code, bytes, ok, actor_id, ip, request_id, actor_type, target_type, target_id, user_agent, metadata, stored_at) FROM stdin;
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=90 days	\N	\N	t	ops	\N	\N	role	retention	sandbox_metrics	\N	\N	2026-12-23 18:41:20.318696+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	sandbox_metrics	\N	\N	2026-12-23 18:41:20.319861+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=90 days	\N	\N	t	ops	\N	\N	role	retention	sandbox_events	\N	\N	2026-12-23 18:41:20.320357+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	sandbox_events	\N	\N	2026-12-23 18:41:20.320571+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=90 days	\N	\N	t	ops	\N	\N	role	retention	boot_events	\N	\N	2026-12-23 18:41:20.320938+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	boot_events	\N	\N	2026-12-23 18:41:20.321174+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=365 days	\N	\N	t	ops	\N	\N	role	retention	audit_log	\N	\N	2026-12-23 18:41:20.321444+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	audit_log	\N	\N	2026-12-23 18:41:20.321562+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=30 days	\N	\N	t	ops	\N	\N	role	retention	http_requests	\N	\N	2026-12-23 18:41:20.321788+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	http_requests	\N	\N	2026-12-23 18:41:20.3219+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=30 days	\N	\N	t	ops	\N	\N	role	retention	metric_samples	\N	\N	2026-12-23 18:41:20.322199+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	metric_samples	\N	\N	2026-12-23 18:41:20.322329+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=90 days	\N	\N	t	ops	\N	\N	role	retention	alerts	\N	\N	2026-12-23 18:41:20.32249+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	alerts	\N	\N	2026-12-23 18:41:20.322601+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=14 days	\N	\N	t	ops	\N	\N	role	retention	spans	\N	\N	2026-12-23 18:41:20.322729+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	spans	\N	\N	2026-12-23 18:41:20.322832+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=365 days	\N	\N	t	ops	\N	\N	role	retention	revisions	\N	\N	2026-12-23 18:41:20.322956+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	revisions	\N	\N	2026-12-23 18:41:20.323084+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=90 days	\N	\N	t	ops	\N	\N	role	retention	leases	\N	\N	2026-12-23 18:41:20.323216+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	leases	\N	\N	2026-12-23 18:41:20.323318+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=90 days	\N	\N	t	ops	\N	\N	role	retention	runs	\N	\N	2026-12-23 18:41:20.323444+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	runs	\N	\N	2026-12-23 18:41:20.323545+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=90 days	\N	\N	t	ops	\N	\N	role	retention	jobs	\N	\N	2026-12-23 18:41:20.323674+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	jobs	\N	\N	2026-12-23 18:41:20.323777+00
2026-12-23 18:41:20.311519+00	_admin	retention.delete	\N	keep=5 years	\N	\N	t	ops	\N	\N	role	retention	rollups	\N	\N	2026-12-23 18:41:20.323932+00
2026-12-23 18:41:20.311519+00	_admin	retention.create	\N	keep=1000 years	\N	\N	t	ops	\N	\N	role	retention	rollups	\N	\N	2026-12-23 18:41:20.324059+00
2026-12-23 18:41:20.324274+00	brief	retention.create	\N	keep=01:00:00	\N	\N	t	ops	\N	\N	role	retention	sandbox_metrics	\N	\N	2026-12-23 18:41:20.324692+00
2026-12-23 18:41:20.324274+00	brief	retention.create	\N	keep=01:00:00	\N	\N	t	ops	\N	\N	role	retention	sandbox_events	\N	\N	2026-12-23 18:41:20.324849+00
2026-12-23 18:41:20.324274+00	brief	retention.create	\N	keep=01:00:00	\N	\N	t	ops	\N	\N	role	retention	boot_events	\N	\N	2026-12-23 18:41:20.324993+00
2026-12-23 18:41:20.324274+00	brief	retention.create	\N	keep=01:00:00	\N	\N	t	ops	\N	\N	role	retention	http_requests	\N	\N	2026-12-23 18:41:20.325153+00
2026-12-23 18:41:20.325257+00	a	grant.create	\N	\N	\N	\N	t	ops	\N	\N	role	grant	"Team A"	\N	\N	2026-12-23 18:41:20.326386+00
2026-12-23 18:41:20.326512+00	_admin	token.create	\N	label=zoë member="Team A" write_only=false	\N	\N	t	ops	\N	\N	role	token	tok_8a2cf8b826ea	\N	\N	2026-12-23 18:41:20.3301+00
2026-12-23 18:41:20.332279+00	a	lease.create	\N	ended_at=2026-12-23T18:41:20.332279+00:00 expires_at=2025-01-06T00:00:00+00:00 host=box.invalid labels={"org": "o", "class": "c", "owner": "zoë\\n\\"q\\"", "serverType": "s"} provider=static slug=blue-crab ssh_allowed_networks=["192.0.2.0/24"] ssh_fallback_po ...(truncated)	\N	\N	t	ops	\N	\N	role	lease	one	\N	\N	2026-12-23 18:41:20.335651+00
2026-12-23 18:41:20.337621+00	b	lease.create	\N	ssh_port=22 state=active target=linux	\N	\N	t	ops	\N	\N	role	lease	two	\N	\N	2026-12-23 18:41:20.338204+00
2025-01-06 00:00:00+00	a	exec	one	cmd=make	2	10	f	zoë	192.0.2.1	req	user	sandbox	one	curl	{"k": 1}	2026-12-23 18:41:20.367329+00
2026-12-23 18:41:20.420624+00	_admin	span_attribute_key.create	\N	built_in=false	\N	\N	t	ops	\N	\N	role	span_attribute_key	git.commit	\N	\N	2026-12-23 18:41:20.421577+00
2026-12-23 18:41:20.422582+00	_admin	alert_rule.update	\N	hold=00:00:00 threshold=0	\N	\N	t	ops	\N	\N	role	alert_rule	RejectsRising	\N	{"changed": ["hold", "threshold"]}	2026-12-23 18:41:20.42397+00
2026-12-23 18:41:20.441771+00	_admin	alertmanager.create	\N	token_path=/etc/crabtel/keys/alerts	\N	\N	t	ops	\N	\N	role	alertmanager	http://alerts.invalid	\N	\N	2026-12-23 18:41:20.446095+00
2026-12-23 18:41:20.446251+00	_admin	warehouse.create	\N	database=crabtel enabled=false hold=7 days shard_urls=[] ship_interval=00:00:05 timeout=00:01:00	\N	\N	t	ops	\N	\N	role	warehouse	http://warehouse.invalid	\N	\N	2026-12-23 18:41:20.448424+00
2026-12-23 18:41:20.453465+00	b	source.create	\N	enabled=false kind=forkd_audit location=/var/log/forkd/audit.jsonl	\N	\N	t	ops	\N	\N	role	source	log	\N	\N	2026-12-23 18:41:20.457731+00
2026-12-23 18:41:20.453465+00	a	source.create	\N	enabled=false kind=mitos location=https://cluster.invalid options={"timeout": "5 s", "allowed_networks": ["192.0.2.0/24"]}	\N	\N	t	ops	\N	\N	role	source	cluster	\N	\N	2026-12-23 18:41:20.458264+00
2026-12-23 18:41:20.482465+00	b	source.update	\N	enabled=true location=/var/log/forkd/audit.jsonl	\N	\N	t	crabtel_admin	\N	\N	role	source	log	\N	{"changed": ["enabled", "location"]}	2026-12-23 18:41:20.488541+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	1	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568227+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	2	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568229+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	3	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.56823+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	4	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568231+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	5	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568232+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	6	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568233+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	7	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568234+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	8	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568235+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	9	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568236+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	10	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568237+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	11	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568238+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	12	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568239+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	13	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.56824+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	14	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568241+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	15	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568242+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	16	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568243+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	17	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568244+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	18	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568245+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	19	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568246+00
2025-01-06 00:00:00+00	b	exec	followed	\N	\N	20	\N	\N	\N	\N	\N	\N	\N	\N	\N	2026-12-23 18:41:20.568247+00
2026-12-23 18:41:20.608172+00	b	source.update	\N	enabled=false	\N	\N	t	crabtel_admin	\N	\N	role	source	log	\N	{"changed": ["enabled"]}	2026-12-23 18:41:20.614298+00
\.
COPY crabtel_private.boot_events (ts, workspace_id, sandbox_id, agent_id, template, boot_mode, boot_ms, from_snapshot, stored_at, from_event) FROM stdin;
2025-01-06 00:40:00+00	a	one	agent-1	python	snapshot	123.4	\N	2026-12-23 18:41:20.3548+00	t
2025-01-06 00:40:00+00	a	box	agent-1	python	cold	700	snap	2026-12-23 18:41:20.365175+00	f
2025-01-06 01:20:00+00	a	box	agent-1	python	cold	1400	snap	2026-12-23 18:41:20.365188+00	f
\.
COPY crabtel_private.cursors (source_id, number, state, path, inode, bytes_read, lines_read, skipping, head_length, prefix_length, head_checksum, prefix_checksum, tail_checksum) FROM stdin;
a712d86b-92f3-414b-a2ae-23e3cad5f541	1	0	/var/log/forkd/audit.jsonl	1143914305363326799	1331	20	0	65	1024	938582590	2169746642	3067815291
\.
COPY crabtel_private.event_ids (workspace_id, source, id, received_at) FROM stdin;
a		1	2026-12-23 18:41:20.407138+00
\.
COPY crabtel_private.horizons (workspace_id, log, ts) FROM stdin;
brief	sandbox_events	2025-01-06 01:20:00+00
brief	boot_events	2025-01-06 01:20:00+00
brief	http_requests	2025-01-06 01:20:00+00
\.
COPY crabtel_private.hot_metrics (hour, stored_at, workspace_id, sandbox_id, summary, block) FROM stdin;
2025-01-06 00:00:00+00	2026-12-23 18:41:20.39726+00	a	box	\N	\\x0100010680adadc5a2ffe602000001c60f00000e0000020000040000060000080055670a00
2026-12-23 18:00:00+00	2026-12-23 18:41:20.412709+00	a	fork	\N	\\x01000106b6aa9bca869483030001001c0001000e0001016308758a
\.
COPY crabtel_private.http_requests (ts, workspace_id, request_id, method, route, status, duration_ms, actor_id, ip, user_agent, stored_at) FROM stdin;
2025-01-06 00:40:00+00	a	req	GET	/v1/sandboxes	250	1.5	zoë	192.0.2.1	curl	2026-12-23 18:41:20.366372+00
2025-01-06 01:20:00+00	a	req	GET	/v1/sandboxes	500	3	zoë	192.0.2.1	curl	2026-12-23 18:41:20.366388+00
2025-01-06 00:00:00+00	a	\N	\N	\N	200	9	\N	\N	\N	2026-12-23 18:41:20.397636+00
\.
COPY crabtel_private.job_nodes (job_id, ts, sentinel_worker_id, sentinel_local_ms, hostname, socket_count, logical_cores, mem_total_bytes, mem_avail_bytes, cgroup_mem_used_bytes, cgroup_mem_limit_bytes, sockets, net_aggregate, disk_aggregate) FROM stdin;
job_1afbf8bdb0eb	2025-01-06 00:11:41+00	0	701000	h	\N	\N	8	2	\N	\N	\N	\N	\N
\.
COPY crabtel_private.job_topologies (job_id, ts, topology) FROM stdin;
job_1afbf8bdb0eb	2025-01-06 00:00:01+00	{"nodes": [{"sockets": [{"cpu_ids": [0, 1], "socket_id": 0}], "hostname": "h", "worker_ids": [0]}], "identities": [{"pid": 7, "hostname": "h", "worker_id": 0, "allowed_cpu_ids": [1]}]}
\.
COPY crabtel_private.job_workers (job_id, ts, worker_id, seq_no, worker_local_ms, tasks_local_total, tasks_sent_total, tasks_recv_total, tasks_running, scheduler_pending_count, idle_microseconds_per_worker, process_cpu_pct, process_rss_bytes, process_threads, counters, edges_to, edges_bytes, edges_count) FROM stdin;
job_1afbf8bdb0eb	2025-01-06 00:11:41+00	0	701	701000	701	\N	\N	\N	\N	\N	\N	\N	\N	{"assign_count": 1}	{1}	{-1}	{701}
\.
COPY crabtel_private.jobs (id, workspace_id, source, run_id, center, schema_version, started_at, first_seen_at, last_seen_at, elapsed_seconds, paused, final, topology_hash, newest_frame_at, ring_starts_after, created_at) FROM stdin;
job_1afbf8bdb0eb	a	ingest	\N	h:7	1	2025-01-06 00:00:00+00	2025-01-06 00:00:01+00	2025-01-06 00:11:41+00	701	f	f	-5335060112460109002	2025-01-06 00:11:41+00	2025-01-06 00:01:45+00	2026-12-23 18:41:20.399155+00
\.
COPY crabtel_private.metered_nodes (workspace_id, source, ts) FROM stdin;
a	node	2026-12-23 18:41:20.407195+00
\.
COPY crabtel_private.meters (workspace_id, source, sandbox_id, ts, template, unique_bytes, shared_bytes, disk_unique_bytes, disk_shared_bytes, egress_bytes, gpu_count, gpu_seconds, is_polled) FROM stdin;
a	node	fork	2026-12-23 18:41:20.407195+00	t	5	9	\N	\N	7	\N	\N	f
\.
COPY crabtel_private.mitos_sandboxes (workspace_id, source, namespace, name, pool, phase, node, endpoint, sandbox_id, forked_from, replicas, ready_replicas, mitos_workspace, created_at, is_polled) FROM stdin;
a	node	n	claim	\N	Ready	\N	\N	fork	\N	1	0	\N	\N	f
\.
COPY crabtel_private.node_frames (job_id, ts, sentinel_worker_id, sentinel_local_ms, hostname, socket_count, logical_cores, mem_total_bytes, mem_avail_bytes, cgroup_mem_used_bytes, cgroup_mem_limit_bytes, sockets, net_aggregate, disk_aggregate) FROM stdin;
job_1afbf8bdb0eb	2025-01-06 00:11:40+00	0	700000	h	\N	\N	8	2	\N	\N	\N	\N	\N
job_1afbf8bdb0eb	2025-01-06 00:11:41+00	0	701000	h	\N	\N	8	2	\N	\N	\N	\N	\N
\.
COPY crabtel_private.node_minutes (job_id, minute, hostname, least_mem_avail_bytes, peak_cgroup_mem_used_bytes, cgroup_mem_limit_bytes, last_local_ms) FROM stdin;
job_1afbf8bdb0eb	2025-01-06 00:00:00+00	h	2	\N	\N	1000
\.
COPY crabtel_private.packed_metrics (hour, stored_at, workspace_id, sandbox_id, summary, block) FROM stdin;
2025-01-06 00:00:00+00	2026-12-23 18:41:20.34974+00	a	box	\\x01248080cbc0a2ffe6028286f7840d000001c0f48002bff003c1c6bbd48c890c000401c1ca02c1c801c39cadff878602c1800101000000a09c01c0c0eb040100000092130001000005000000c68ebed2	\\x010024068080cbc0a2ffe6020101fc83af5fa411cff33ccff33ccff33c000200190000a511d158231a6b44638d68ac118d350002fef7bfff0d808080018080400000a20f214365870921436587092143658709010000e8070302d70b06c904310000010100d4079909619493567b71d69b77ffa151e9945ab55eb159ed96dbf57ec16111000a0001023ccc61
2025-01-06 00:00:00+00	2026-12-23 18:41:20.34974+00	a	one	\\x01248080cbc0a2ffe6028286f7840d000001c0aefcfffffffffffe01bfaad7aad5aad5aa55c1808f97d5daaad5ab01bfaad7aad5aad5aa550401c1ca02c1c801c39cadff878602c1800101000000a09c01c0c0eb040100000092130001000005000000bc0fdd84	\\x010024068080cbc0a2ffe6020101fc83af5fa411cff33ccff33ccff33c001000d5aad5aad5aad5ea3f0000a311555555550502fef7bfff0d808080018080400000a20f214365870921436587092143658709010000e8070302d70b06c904310000010100d4079909619493567b71d69b77ffa151e9945ab55eb159ed96dbf57ec16111000a00016711e28e
2025-01-06 01:00:00+00	2026-12-23 18:41:20.34974+00	a	box	\\x01098090e8a9bdffe6028290bcfd02000001c030bff003c18093d3f29718bfc0030100c19402c1c801c3e6fcda81883400010000f855807d00010000900a800a00010000050000000db96e4d	\\x010009068090e8a9bdffe60201038284af5fca03408102000232190001ca031a6b4402ff00808080038080400102860300f0ab01e8070102c70300a0140103a201cb03bf3740c8000a000152a0e8bc
2025-01-06 01:00:00+00	2026-12-23 18:41:20.34974+00	a	one	\\x01098090e8a9bdffe6028290bcfd02000001bfead7aad5aad5aa55bfaad7aad5aad5aa55c1beaaaee0caaad5aa01000100c19402c1c801c3e6fcda81883400010000f855807d00010000900a800a0001000005000000e60b728b	\\x010009068090e8a9bdffe60201038284af5fca03408102001000d5aad5aad5aad5ea3f0000c8035502ff00808080038080400102860300f0ab01e8070102c70300a0140103a201cb03bf3740c8000a0001012f1335
2025-01-06 00:00:00+00	2026-12-23 18:41:20.352363+00	a	lone	\\x01018080cbc0a2ffe60200000100000000000001bfe003bfe00300bfe00300000000557227ed	\\x010001068080cbc0a2ffe6020001000200010101011a22b74a
\.
COPY crabtel_private.rejects (ts, source, line, reason, workspace_id, file) FROM stdin;
2026-12-23 18:41:20.367973+00	ingest	1	"unix" is missing	a	\N
\.
COPY crabtel_private.retention (name, keep, workspace_id) FROM stdin;
sandbox_metrics	1000 years	\N
sandbox_events	1000 years	\N
boot_events	1000 years	\N
audit_log	1000 years	\N
http_requests	1000 years	\N
metric_samples	1000 years	\N
alerts	1000 years	\N
spans	1000 years	\N
revisions	1000 years	\N
leases	1000 years	\N
runs	1000 years	\N
jobs	1000 years	\N
rollups	1000 years	\N
sandbox_metrics	01:00:00	brief
sandbox_events	01:00:00	brief
boot_events	01:00:00	brief
http_requests	01:00:00	brief
\.
COPY crabtel_private.revisions (revision, mitos_workspace, trace_id, created_at, namespace, content_manifest, lineage, event_id, workspace_id) FROM stdin;
r	w	\N	2026-12-23 18:41:20.418653+00	\N	\N	\N	1	a
\.
COPY crabtel_private.sandbox_events (ts, workspace_id, sandbox_id, agent_id, type, code, message, metadata, stored_at, seq) FROM stdin;
2025-01-06 00:40:00+00	a	one	agent-1	sandbox.running	code	zoë	{"boot_ms": 123.4, "template": "python", "boot_mode": "snapshot"}	2026-12-23 18:41:20.3548+00	1
2025-01-06 01:20:00+00	a	one	agent-1	vm.died	code	zoë	{"boot_ms": 123.4, "template": "python", "boot_mode": "snapshot"}	2026-12-23 18:41:20.354816+00	2
\.
COPY crabtel_private.scrape_layouts (hour, digest, workspace_id, source, names, series) FROM stdin;
2025-01-06 00:00:00+00	-5028742593047425838	a	node	{1954896904}	\\x01cb0228b52ffd604b00750200a403063672657175657374735f746f74616c7b726f7574653d222f7468652f73616d652f6c6f6e672f2f746f2f7a6fc3ab2f31227d3233343536227d060003a70c9c3770b2815344ab939ec27c02b22a7bd8
2026-12-23 18:00:00+00	4973369496633309212	a	node	{-1656852416}	\\x0100012a666f726b645f67756573745f737465616c5f726174696f7b73616e64626f785f69643d22666f726b227d6dd974dc
\.
COPY crabtel_private.scrapes (hour, digest, first_ts, last_ts, stored_at, workspace_id, source, samples) FROM stdin;
2025-01-06 00:00:00+00	-5028742593047425838	2025-01-06 00:01:00+00	2025-01-06 00:01:00+00	2026-12-23 18:41:20.396849+00	a	node	\\x0106809ce7f9a2ffe60200c02040bfead7aad5aad5aa55bfe003bfd2e7cc99b3e6cc9a01bfcad7aad5aad5aa55f4220637
2026-12-23 18:00:00+00	4973369496633309212	2026-12-23 18:41:20.412+00	2026-12-23 18:41:20.412+00	2026-12-23 18:41:20.414934+00	a	node	\\x0101c0f59bca8694830300bff2e6cc99b3e6cc9a0101db2c55
\.
COPY crabtel_private.sealed_metrics (hour, stored_at, workspace_id, sandbox_id, summary, block) FROM stdin;
2025-01-06 00:00:00+00	2026-12-23 18:41:20.381758+00	brief	box	\\x01248080cbc0a2ffe6028286f7840d000001c086c205c0828104c2d6d09def9c11c08281040401c1ca02c1c801c39cadff878602c1800101000000a09c01c0c0eb040100000092130001000005000000b8c29f13	\N
2025-01-06 01:00:00+00	2026-12-23 18:41:20.381826+00	brief	box	\\x01098090e8a9bdffe6028290bcfd02000001c0ec8104c08c01c2bab8b3909e0fc08c010100c19402c1c801c3e6fcda81883400010000f855807d00010000900a800a0001000005000000a1eba902	\N
\.
COPY crabtel_private.series_blocks (hour, stored_at, workspace_id, source, name, block) FROM stdin;
2025-01-06 00:00:00+00	2026-12-23 18:41:20.374779+00	a	node	requests_total	\\x01cb0228b52ffd604b00fd0300d40525726f757465002f7468652f73616d652f6c6f6e672f2f746f2f7a6fc3ab2f3100038087f2cea2ffe602c0c3930701024100020101024125320000010a0533000010aad57f0101d6aad50a3300550534000002321935000001040236c50c00402564e00b6a59d051d623908b130242c90d0554657d2580949207afd904b7eab9d9
\.
COPY crabtel_private.source_progress (source_id, listed_location, accepted, rejected, skipped, gaps, last_gap, last_record_at, state, error_code, error, lag_bytes, behind_since, past_retention) FROM stdin;
a712d86b-92f3-414b-a2ae-23e3cad5f541	/var/log/forkd/audit.jsonl	20	0	0	0	\N	2026-12-23 18:41:20.567878+00	connecting	\N	\N	0	\N	0
\.
COPY crabtel_private.spans (ts, workspace_id, trace_id, span_id, parent_span_id, name, duration_ms, service, kind, status, sandbox_id, attributes, stored_at) FROM stdin;
2025-01-06 00:00:00+00	a	04a75036e9d520bb983c5ed03b8d0182	eac828e40705bfaf	\N	zoë	42	\N	\N	\N	one	{"git.commit": "c", "sandbox.id": "one"}	2026-12-23 18:41:20.421987+00
\.
COPY crabtel_private.tallies (hour, first_ts, total, is_merged, workspace_id, measure, template, sandbox_id, bins, counts) FROM stdin;
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	\N	t	brief	failure			{NULL}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	823.4	t	a	boot	python		{124,700}	{1,1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	\N	t	a	create	python	box	{NULL}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	1.5	t	a	request			{1.5}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	3	t	a	request			{3}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	\N	t	a	failure			{NULL}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	1400	t	brief	boot	python		{1400}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	\N	t	a	create	python	box	{NULL}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	3	t	brief	request			{3}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	\N	t	a	create	python	one	{NULL}	{1}
-infinity	-infinity	2223.4	t	a	boot	python		{200,1000,2500}	{1,1,1}
-infinity	-infinity	2223.4	t	brief	boot	python		{200,1000,2500}	{1,1,1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	1400	t	a	boot	python		{1400}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	1.5	t	brief	request			{1.5}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	823.4	t	brief	boot	python		{124,700}	{1,1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	\N	t	a	warm_boot	python		{NULL}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	\N	t	brief	warm_boot	python		{NULL}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	\N	t	brief	create	python	box	{NULL}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	\N	t	brief	create	python	box	{NULL}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:40:00+00	\N	t	brief	create	python	one	{NULL}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	\N	t	brief	request_error			{NULL}	{1}
2025-01-06 01:00:00+00	2025-01-06 01:20:00+00	\N	t	a	request_error			{NULL}	{1}
2025-01-06 00:00:00+00	2025-01-06 00:00:00+00	9	f	a	request			{9}	{1}
\.
COPY crabtel_private.tokens (id, member, label, created_at, expires_at, hash, write_only) FROM stdin;
tok_8a2cf8b826ea	"Team A"	zoë	2026-12-23 18:41:20.326512+00	\N	2c7c693992f92da466457d19b321d075ce8a3130a917d6fff6dc4fb2e0693b7e	f
\.
COPY crabtel_private.vitals (workspace_id, source, sandbox_id, ts, steal_fraction, mem_total_bytes, mem_available_bytes, mem_used_bytes, balloon_reclaimed_bytes, process_count, namespace, claim, pool, mitos_workspace, is_polled) FROM stdin;
a	node	fork	2026-12-23 18:41:20.412753+00	0.1	\N	\N	\N	\N	\N	\N	\N	\N	\N	f
\.
COPY crabtel_private.worker_frames (job_id, ts, worker_id, seq_no, worker_local_ms, tasks_local_total, tasks_sent_total, tasks_recv_total, tasks_running, scheduler_pending_count, idle_microseconds_per_worker, process_cpu_pct, process_rss_bytes, process_threads) FROM stdin;
job_1afbf8bdb0eb	2025-01-06 00:11:40+00	0	700	700000	700	\N	\N	\N	\N	\N	\N	\N	\N
job_1afbf8bdb0eb	2025-01-06 00:11:41+00	0	701	701000	701	\N	\N	\N	\N	\N	\N	\N	\N
\.
COPY crabtel_private.worker_minutes (job_id, minute, worker_id, frames, first_ts, last_ts, first_tasks, last_tasks, first_idle, last_idle, cpu_pct_sum, peak_rss_bytes, last_seq_no) FROM stdin;
job_1afbf8bdb0eb	2025-01-06 00:00:00+00	0	1	2025-01-06 00:00:01+00	2025-01-06 00:00:01+00	1	1	\N	\N	\N	\N	1
\.
GRANT SELECT ON TABLE crabtel.fleet TO "Team A";
GRANT SELECT ON TABLE public.loads TO "Team A";
