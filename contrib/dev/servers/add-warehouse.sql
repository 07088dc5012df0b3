-- Has a node of "make cluster" ship to the shards at :first and :second, and list the node :other.

SET client_min_messages = warning;

INSERT INTO crabtel.warehouse (url, credentials_path, cluster, shard_urls, ship_interval)
VALUES (:'first', :'credentials', 'fleet', ARRAY[:'first', :'second'], '1 s')
ON CONFLICT ((true)) DO UPDATE
SET url = excluded.url, shard_urls = excluded.shard_urls;

SELECT NOT EXISTS (SELECT FROM pg_foreign_server WHERE srvname = :'other') AS is_new
\gset

\if :is_new
    CALL crabtel_nodes.add_node(:'other', :'other_socket');
    CREATE USER MAPPING FOR postgres SERVER :"other" OPTIONS (user 'postgres');
\endif
