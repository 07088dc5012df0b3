-- Sandbox metrics.  src/storage/metrics/chunks.c reads and writes the tables; docs/storage.md explains them.

DO $$
DECLARE
	tier text;
BEGIN
	FOREACH tier IN ARRAY ARRAY['hot_metrics', 'packed_metrics', 'sealed_metrics'] LOOP
		EXECUTE format($ddl$
			CREATE TABLE crabtel_private.%1$s (
				hour timestamptz NOT NULL,
				stored_at timestamptz NOT NULL,
				workspace_id text COLLATE "C" NOT NULL,
				sandbox_id text COLLATE "C" NOT NULL,
				summary bytea,
				block bytea
			) WITH (toast_tuple_target = 8160);

			-- A block is compressed already.
			ALTER TABLE crabtel_private.%1$s ALTER block SET STORAGE external;
			ALTER TABLE crabtel_private.%1$s ENABLE ROW LEVEL SECURITY;

			CREATE INDEX %1$s_by_workspace ON crabtel_private.%1$s (workspace_id, hour, sandbox_id);
			CREATE INDEX %1$s_by_sandbox ON crabtel_private.%1$s (sandbox_id, workspace_id, hour)
		$ddl$, tier);
		PERFORM pg_extension_config_dump('crabtel_private.' || tier, '');
	END LOOP;
END
$$;

CREATE FUNCTION crabtel_private.metrics_handler() RETURNS fdw_handler
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_metrics_handler';

CREATE FOREIGN DATA WRAPPER crabtel_blocks HANDLER crabtel_private.metrics_handler;
CREATE SERVER crabtel_blocks FOREIGN DATA WRAPPER crabtel_blocks;

-- The columns are those of src/storage/metrics/metrics.c.
CREATE FOREIGN TABLE crabtel.sandbox_metrics (
	ts timestamptz DEFAULT now(),
	workspace_id text DEFAULT 'default',
	sandbox_id text,
	cpu_pct double precision,
	mem_bytes bigint,
	net_rx_bytes bigint,
	net_tx_bytes bigint,
	disk_rd_bytes bigint,
	disk_wr_bytes bigint
) SERVER crabtel_blocks;
COMMENT ON FOREIGN TABLE crabtel.sandbox_metrics IS
	'One row per sandbox and instant; a repeat changes nothing';
COMMENT ON COLUMN crabtel.sandbox_metrics.cpu_pct IS '100 is one core';
COMMENT ON COLUMN crabtel.sandbox_metrics.net_rx_bytes IS 'Cumulative, as are the next three';

CALL crabtel_private.publish_store('sandbox_metrics');

-- The rows as they go to the warehouse.
CREATE TYPE crabtel_private.shipped_sandbox_metrics AS (
	ts timestamptz, workspace_id text, sandbox_id text, agent_id text, cpu_pct float8, mem_bytes bigint,
	net_rx_bytes bigint, net_tx_bytes bigint, disk_rd_bytes bigint, disk_wr_bytes bigint
);
