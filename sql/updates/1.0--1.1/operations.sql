-- Shipping past a shard that is down, expire() on a full disk, and doctor() with one view for each check.

--@ before CREATE INDEX backlog_once_deferred
ALTER TABLE crabtel_private.backlog ADD was_deferred boolean NOT NULL DEFAULT false;

--@ instead CREATE TABLE crabtel_private.shipping
ALTER TABLE crabtel_private.shipping ADD down_servers text[] NOT NULL DEFAULT '{}';

--@ run CREATE FUNCTION crabtel_private.next_ranges

--@ before CREATE FUNCTION crabtel_private.shipment_statements
DROP FUNCTION crabtel_private.shipment_statements;

--@ before CREATE FUNCTION crabtel_private.report_shipping
DROP FUNCTION crabtel_private.report_shipping;

--@ run INSERT INTO crabtel_private.horizons VALUES ('', ''

--@ after CREATE FUNCTION crabtel.doctor
DROP VIEW crabtel_private.usage_checks;
