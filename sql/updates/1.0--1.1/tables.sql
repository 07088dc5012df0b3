--@ instead CREATE TABLE crabtel_private.cursors
ALTER TABLE crabtel_private.cursors ADD table_layout text;

--@ run CREATE FUNCTION crabtel_private.cursors_of

--@ instead CREATE TYPE intake_outcome
ALTER TYPE crabtel_private.intake_outcome ADD ATTRIBUTE ignored bigint;
