# The install script is these files, in this order.
SQL_TOPICS = setup restores workspaces format workers \
	samples leases runs sandboxes retention metrics sampler processes status fleet \
	ingest sources source_checks ingester jobs job_writes job_views topology controls \
	logs audit tallies boots events requests spans \
	$(addprefix warehouse/,warehouse schema shipping queries) maintenance schedule \
	$(addprefix reports/,inputs overview sandbox_series usage boot_stats timeline process) \
	series rates $(addprefix platforms/,listings crabbox pandastack metering mitos vitals nodes cloudevents) \
	alert_rules alerts prometheus doctor tokens changes \
	$(addprefix http/,requests crabbox pandastack forkd components frame runs fleet jobs sources \
		sandboxes observability usage boots audit nodes alerts traces grants) \
	finish
DATA_built = sql/crabtel--$(EXTVERSION).sql

# Updates are written by hand, as docs/releases.md explains.
DATA = $(wildcard sql/crabtel--*--*.sql)
