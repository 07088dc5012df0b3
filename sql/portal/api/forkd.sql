-- forkd's metering route.

-- forkd's report, for one source or for all of a workspace's together.
CREATE FUNCTION get_metering(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	WITH meters AS (
		SELECT *
		FROM crabtel.sandbox_metering
		WHERE workspace_id = request.workspace_id AND coalesce(source = request.query ->> 'source', true)
	)
	SELECT jsonb_build_object(
		'Sandboxes', ARRAY(
			SELECT jsonb_build_object(
				'ID', sandbox_id, 'Template', coalesce(template, ''), 'MemoryUnique', unique_bytes, 'MemoryShared', shared_bytes,
				'DiskUnique', disk_unique_bytes, 'DiskShared', disk_shared_bytes, 'EgressBytes', egress_bytes,
				'GPUCount', gpu_count, 'GPUSeconds', gpu_seconds, 'Source', source
			)
			FROM meters
			ORDER BY sandbox_id
		),
		'Templates', ARRAY(
			SELECT jsonb_build_object(
				'Template', template, 'ForkCount', count(*), 'SharedOnce', sum(portion_bytes), 'DiskSharedOnce', sum(disk_portion_bytes)
			)
			FROM meters
			WHERE template IS NOT NULL
			GROUP BY template
			ORDER BY template
		),
		'TotalUnique', coalesce(sum(unique_bytes), 0), 'UsedNaive', coalesce(sum(naive_bytes), 0),
		'UsedCoWAware', coalesce(sum(cow_aware_bytes), 0), 'CoWSavings', coalesce(sum(cow_savings_bytes), 0),
		'DiskTotalUnique', coalesce(sum(disk_unique_bytes), 0), 'DiskUsedNaive', coalesce(sum(disk_naive_bytes), 0),
		'DiskUsedCoWAware', coalesce(sum(disk_cow_aware_bytes), 0), 'DiskCoWSavings', coalesce(sum(disk_cow_savings_bytes), 0)
	)
	FROM crabtel.metering
	WHERE workspace_id = request.workspace_id AND coalesce(source = request.query ->> 'source', true)
);
