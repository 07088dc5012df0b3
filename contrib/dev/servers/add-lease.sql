-- Adds a lease to a private node, or brings it up to date.  With an empty :host_key
-- the lease keeps the key that was recorded on first use.

INSERT INTO crabtel.leases AS lease (id, workspace_id, ssh_user, host, ssh_port, ssh_key_path, ssh_host_key)
VALUES (:'id', :'workspace', :'user', :'host', :'port', :'key_path', nullif(:'host_key', ''))
ON CONFLICT (id) DO UPDATE
SET state = 'active',
    ssh_user = excluded.ssh_user,
    host = excluded.host,
    ssh_port = excluded.ssh_port,
    ssh_key_path = excluded.ssh_key_path,
    ssh_host_key = coalesce(excluded.ssh_host_key, lease.ssh_host_key);
