-- These have other arguments, or another result, than in 1.0.

--@ before CREATE FUNCTION crabtel_private.claim_slug
DROP FUNCTION crabtel_private.claim_slug;

--@ before CREATE FUNCTION crabtel_private.save_listed_lease
DROP FUNCTION crabtel_private.write_listed_lease;

--@ before CREATE FUNCTION crabtel_private.store_pandastack_sandbox
DROP FUNCTION crabtel_private.store_pandastack_sandbox;

--@ before CREATE FUNCTION crabtel_private.end_unlisted_sandboxes
DROP FUNCTION crabtel_private.end_unlisted_sandboxes;
