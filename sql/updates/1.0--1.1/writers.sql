--@ before CREATE INDEX jobs_by_source
DROP INDEX crabtel_private.jobs_by_source;
