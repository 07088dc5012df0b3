-- The children of forks, and the meters of pods.

--@ instead CREATE TABLE crabtel_private.mitos_sandboxes
ALTER TABLE crabtel_private.mitos_sandboxes ADD children jsonb;

--@ instead CREATE TABLE crabtel_private.meters
ALTER TABLE crabtel_private.meters ADD endpoint text;

--@ run CREATE FUNCTION get_metering
