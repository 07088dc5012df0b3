-- The stores of 1.0 have their grants, retention and place in shipping already.

--@ instead CALL crabtel_private.publish_store('sandbox_metrics')
--@ instead CALL crabtel_private.publish_store('metric_samples')
--@ instead INSERT INTO crabtel_private.retention
--@ instead INSERT INTO crabtel_private.shipped
INSERT INTO crabtel_private.shipped VALUES ('sandbox_ledgers');

--@ first
ALTER TABLE crabtel_private.notices RENAME TO dirty_ranges;
ALTER INDEX crabtel_private.notices_by_store RENAME TO dirty_ranges_by_store;
ALTER FUNCTION crabtel_private.add_notices RENAME TO add_dirty_ranges;
ALTER FUNCTION crabtel_private.merge_notices RENAME TO merge_dirty_ranges;
ALTER FUNCTION crabtel_private.add_tallies RENAME TO add_histograms;
ALTER FUNCTION crabtel_private.merge_tallies RENAME TO merge_histograms;
ALTER FUNCTION crabtel_private.batch_statements RENAME TO shipment_statements;
DROP FUNCTION crabtel_private.runs_query;
ALTER FUNCTION crabtel_private.is_for_fleet RENAME TO is_from_warehouse;

--@ instead CREATE TABLE crabtel_private.dirty_ranges
--@ instead CREATE INDEX dirty_ranges_by_store
--@ instead CALL crabtel_private.restrict_rows('crabtel_private.dirty_ranges'
--@ instead CREATE TABLE crabtel_private.backlog
