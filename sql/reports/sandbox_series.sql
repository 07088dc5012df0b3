-- sandbox_series(): one sandbox, bucket by bucket.  src/query/reports/usage_calls.c does the work.

CREATE TYPE crabtel.series_bucket AS (
	bucket timestamptz,
	cpu_pct double precision,
	mem_bytes double precision,
	peak_cpu_pct double precision,
	peak_mem_bytes double precision,
	net_rx_rate double precision,
	net_tx_rate double precision,
	disk_rd_rate double precision,
	disk_wr_rate double precision,
	net_rx_bytes double precision,
	net_tx_bytes double precision,
	disk_rd_bytes double precision,
	disk_wr_bytes double precision,
	samples bigint
);
COMMENT ON COLUMN crabtel.series_bucket.net_rx_rate IS 'Bytes a second, as are the next three';
COMMENT ON COLUMN crabtel.series_bucket.net_rx_bytes IS 'Moved within the bucket, as are the next three';

CREATE FUNCTION crabtel.sandbox_series(
	workspace_id text DEFAULT 'default',
	sandbox_id text DEFAULT NULL,
	since timestamptz DEFAULT now() - interval '1 hour',
	until timestamptz DEFAULT now(),
	step interval DEFAULT '1 minute',
	origin timestamptz DEFAULT '2000-01-03 00:00Z',
	fleet boolean DEFAULT false
) RETURNS SETOF crabtel.series_bucket
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_sandbox_series';
COMMENT ON FUNCTION crabtel.sandbox_series IS 'A sandbox''s means, peaks and rates, for each bucket with a sample';

GRANT EXECUTE ON FUNCTION crabtel.sandbox_series TO crabtel_reader;
