-- Logical replication of all of crabtel's tables.
--
-- A subscriber is a copy, as a standby is.  Its workers rest, and rollup() and expire() refuse to run there.

CREATE FUNCTION crabtel_private.is_subscriber() RETURNS boolean
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_is_subscriber';

-- The arguments name the columns of the table's key.  A table of one row has none.
CREATE FUNCTION crabtel_private.replace_built_in_row() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	EXECUTE format('DELETE FROM %s WHERE true', TG_RELID::regclass) || coalesce(
		(SELECT string_agg(format(' AND %1$I IS NOT DISTINCT FROM ($1).%1$I', name), '') FROM unnest(TG_ARGV) AS name), ''
	)
	USING NEW;
	RETURN NEW;
END
$$;

-- Both sides have the rows that CREATE EXTENSION inserts, and the first copy would fail on them again and again.
-- So the publisher's take their place.  The condition keeps an update script, which runs as a replica does, from that.
CREATE PROCEDURE crabtel_private.yield_to_publisher(target regclass, key_columns text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	EXECUTE format($ddl$
		CREATE TRIGGER yield_to_publisher BEFORE INSERT ON %1$s FOR EACH ROW WHEN (crabtel_private.is_subscriber())
		EXECUTE FUNCTION crabtel_private.replace_built_in_row(%2$s);
		ALTER TABLE %1$s ENABLE REPLICA TRIGGER yield_to_publisher
	$ddl$, target, key_columns);
END
$$;

CALL crabtel_private.yield_to_publisher('crabtel.alert_rules', 'name');
CALL crabtel_private.yield_to_publisher('crabtel.span_attribute_keys', 'key');
CALL crabtel_private.yield_to_publisher('crabtel_private.channel_secret', '');
CALL crabtel_private.yield_to_publisher('crabtel_private.maintenance', 'task');
CALL crabtel_private.yield_to_publisher('crabtel_private.retention', 'name, workspace_id');
CALL crabtel_private.yield_to_publisher('crabtel_private.shipped', 'store');
CALL crabtel_private.yield_to_publisher('crabtel_private.shipping', '');

-- Sequences are not replicated, and a subscriber that takes over must not give an id again.
CREATE FUNCTION crabtel_private.follow_backlog_ids() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM setval('crabtel_private.backlog_id_seq', NEW.id) FROM crabtel_private.backlog_id_seq WHERE last_value <= NEW.id;
	RETURN NEW;
END
$$;

CREATE TRIGGER follow_ids BEFORE INSERT ON crabtel_private.backlog
FOR EACH ROW EXECUTE FUNCTION crabtel_private.follow_backlog_ids();
ALTER TABLE crabtel_private.backlog ENABLE REPLICA TRIGGER follow_ids;

-- A public table or a log means something by itself.  The others give right figures only with all the rest.
CREATE VIEW crabtel_private.replicated_tables WITH (security_invoker) AS
SELECT
	pg_class.oid, nspname, relname,
	nspname = 'crabtel_private' AND relname NOT IN (SELECT name FROM crabtel_private.list_stores()) AS needs_all
FROM pg_class
JOIN pg_namespace ON pg_namespace.oid = relnamespace
JOIN pg_depend ON (classid, objid, deptype) = ('pg_class'::regclass, pg_class.oid, 'e')
WHERE nspname IN ('crabtel', 'crabtel_private') AND relkind = 'r' AND relpersistence = 'p' AND crabtel_private.is_admin();

CREATE VIEW crabtel_private.publication_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'publication ' || pubname,
	coalesce(problem || ', so a subscriber''s figures will be wrong', 'it has all of crabtel''s tables'),
	CASE WHEN problem IS NOT NULL THEN
		'Publish FOR ALL TABLES or FOR TABLES IN SCHEMA crabtel, crabtel_private, with the default options.'
	END
FROM pg_publication AS publication
CROSS JOIN LATERAL (
	SELECT bool_or(needs_all AND tablename IS NOT NULL), count(*) FILTER (WHERE tablename IS NULL OR rowfilter IS NOT NULL)
	FROM crabtel_private.replicated_tables
	LEFT JOIN pg_publication_tables AS listed ON (listed.pubname, schemaname, tablename) = (publication.pubname, nspname, relname)
) AS published (needs_all, missing)
CROSS JOIN LATERAL (
	SELECT CASE
		WHEN missing > 0 THEN format('it lacks or filters %s of crabtel''s tables', missing)
		WHEN NOT (pubinsert AND pubupdate AND pubdelete) THEN 'it does not publish all of insert, update and delete'
	END
) AS judged (problem)
WHERE needs_all
ORDER BY pubname;

CREATE VIEW crabtel_private.subscription_checks (item, detail, hint) WITH (security_invoker) AS
SELECT 'subscription ' || subname, finding.detail, finding.hint
FROM pg_subscription AS subscription
CROSS JOIN LATERAL (
	SELECT
		bool_or(needs_all AND srrelid IS NOT NULL), count(*) - count(srrelid),
		string_agg(nspname || '.' || relname, ', ' ORDER BY nspname, relname) FILTER (WHERE srsubstate NOT IN ('s', 'r')),
		bool_or(needs_all AND EXISTS (
			SELECT FROM pg_subscription_rel AS other WHERE other.srrelid = listed.srrelid AND other.srsubid <> listed.srsubid
		))
	FROM crabtel_private.replicated_tables AS ours
	LEFT JOIN pg_subscription_rel AS listed ON (srsubid, srrelid) = (subscription.oid, ours.oid)
) AS subscribed (needs_all, missing, uncopied, is_shared)
CROSS JOIN LATERAL (
	SELECT detail, hint
	FROM (VALUES
		(1, missing > 0, format('it lacks %s of crabtel''s tables, so figures here are wrong', missing),
			'Publish all of them, and run ALTER SUBSCRIPTION ... REFRESH PUBLICATION.'),
		(2, is_shared, 'another subscription fills the same tables, so figures here are wrong',
			'Give each publisher a database of its own.'),
		(3, subbinary, 'it is binary, so grants and tokens may name the wrong roles',
			'Start again from an empty database, with binary = false.'),
		(4, NOT subenabled, 'it is disabled, so this copy falls behind', 'Enable it, or drop it for the workers to take over.'),
		(5, uncopied IS NOT NULL, 'these tables are not copied yet: ' || uncopied,
			'If this lasts, see the server log. The roles that have workspaces or tokens must exist here.'),
		(6, true, 'this database is a copy of the publisher''s', NULL)
	) AS findings (rank, applies, detail, hint)
	WHERE applies
	ORDER BY rank
	LIMIT 1
) AS finding
WHERE needs_all AND subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())
ORDER BY subname;

GRANT SELECT ON crabtel_private.replicated_tables, crabtel_private.publication_checks, crabtel_private.subscription_checks
TO crabtel_reader;
