# The install script is these files, in this order.
SQL_TOPICS = $(addprefix core/,setup restores workspaces format workers) \
	$(addprefix leases/,samples leases) $(addprefix runs/,runs profiles comparison) \
	$(addprefix sandboxes/,sandboxes claims) $(addprefix usage/,ledger descriptions) \
	$(addprefix storage/,stores retention metrics) \
	leases/sampler sandboxes/processes leases/status leases/fleet \
	$(addprefix ingest/,ingest sources source_checks ingester) leases/references \
	$(addprefix jobs/,jobs job_writes job_views topology controls) \
	$(addprefix storage/,logs audit hourly_histograms boots events requests spans) \
	$(addprefix warehouse/,warehouse schema shipping queries ledgers) \
	$(addprefix storage/,maintenance schedule series) \
	reports/inputs $(addprefix usage/,meters report prices invoices old_dumps) \
	$(addprefix reports/,overview sandbox_series boot_stats timeline process rates) \
	$(addprefix platforms/,listings crabbox pandastack metering mitos pods vitals nodes cloudevents) \
	storage/deferred_writes \
	$(addprefix alerts/,alert_rules rule_status alerts) \
	$(addprefix admin/,disks exposition role_checks doctor locks replication tokens audit_triggers) \
	runs/reports \
	portal/idempotency portal/requests $(addprefix portal/api/,command crabbox pandastack forkd) \
	$(addprefix portal/pages/,components frame run_figures runs fleet jobs sources sandboxes observability usage \
		boots audit nodes alerts traces) \
	portal/grants core/finish
CREATE_SCRIPT = sql/crabtel--$(EXTVERSION).sql

# The update to an unreleased version is built from a folder of steps, as docs/releases.md explains.
UPDATE_STEPS = $(wildcard sql/updates/*--$(EXTVERSION))
UPDATE_SCRIPT = $(UPDATE_STEPS:sql/updates/%=sql/crabtel--%.sql)

DATA = $(wildcard sql/updates/crabtel--*.sql)
DATA_built = $(CREATE_SCRIPT) $(UPDATE_SCRIPT)
