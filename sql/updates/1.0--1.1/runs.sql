--@ instead CREATE TABLE crabtel.runs
ALTER TABLE crabtel.runs
	DROP CONSTRAINT state_is_running_succeeded_or_failed,
	ADD CONSTRAINT state_is_running_succeeded_failed_or_lost CHECK (state IN ('running', 'succeeded', 'failed', 'lost')),
	ADD labels jsonb CONSTRAINT labels_is_an_object CHECK (jsonb_typeof(labels) = 'object');
UPDATE crabtel.runs SET labels = '{}';
ALTER TABLE crabtel.runs ALTER labels SET DEFAULT '{}', ALTER labels SET NOT NULL;

--@ run CREATE FUNCTION crabtel_private.runs_open_at
--@ run CREATE VIEW crabtel_private.leases_with_open_runs
--@ run CREATE FUNCTION crabtel.history_line
--@ run CREATE FUNCTION crabtel.record_run_sample
--@ run CREATE FUNCTION crabtel.run_json
