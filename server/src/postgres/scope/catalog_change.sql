-- The first table that this transaction has locked and that is not as the snapshot has it.
-- The catalog's tables show the snapshot, and its functions the present.
WITH locked AS MATERIALIZED (
    SELECT id, c.oid IS NULL AS is_new, c.xmax, relkind, relname, relnamespace, relfilenode,
        relhassubclass, relpersistence, now.schema, now.name,
        pg_catalog.pg_partition_root(id) <> id AS is_partition
    FROM (
        SELECT DISTINCT relation AS id FROM pg_catalog.pg_lock_status()
        WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation' AND relation >= 16384
    ) locks
    CROSS JOIN pg_catalog.pg_identify_object(1259, id, 0) now
    LEFT JOIN pg_catalog.pg_class c ON c.oid = id
    WHERE now.type IN ('table', 'foreign table', 'view', 'materialized view')
),
-- The rows of the catalog that a later transaction has changed or deleted.
outdated AS MATERIALIZED (
    SELECT id, part FROM (
        SELECT id, 'table', xmax FROM locked
        UNION ALL
        SELECT id, 'rule', r.xmax FROM locked JOIN pg_catalog.pg_rewrite r ON ev_class = id
        UNION ALL
        SELECT id, 'parent', i.xmax FROM locked JOIN pg_catalog.pg_inherits i ON inhrelid = id
        UNION ALL
        -- A partition whose concurrent detaching is under way is still read under the snapshot.
        SELECT id, 'child', i.xmax FROM locked JOIN pg_catalog.pg_inherits i ON inhparent = id
        WHERE CASE WHEN i.xmax <> 0 THEN
            pg_catalog.to_jsonb(i) ->> 'inhdetachpending' IS DISTINCT FROM 'true'
            AND (pg_catalog.pg_partition_root(inhrelid) = inhrelid
                AND pg_catalog.pg_relation_filenode(inhrelid) IS NOT NULL) IS NOT TRUE END
        UNION ALL
        -- INHERIT leaves no mark on a child but in its columns.
        SELECT id, 'column', a.xmax FROM locked JOIN pg_catalog.pg_attribute a ON attrelid = id
        WHERE (SELECT pg_catalog.bool_or(relkind = 'r' AND (relhassubclass OR xmax <> 0)) FROM locked)
    ) catalog (id, part, changer),
    pg_catalog.txid_snapshot_xmax(pg_catalog.txid_current_snapshot()) near
    WHERE CASE WHEN changer <> 0 THEN 'committed' = pg_catalog.txid_status(
        near + ((changer::text::int8 - near + 2147483648) & 4294967295) - 2147483648) END
),
judged AS MATERIALIZED (
    SELECT id, CASE
        WHEN is_new THEN CASE
            WHEN id <> pg_catalog.to_regclass($1)
                AND id > (SELECT pg_catalog.max(oid) FROM pg_catalog.pg_class) THEN NULL
            WHEN is_partition IS NOT TRUE THEN 'was truncated, rewritten or replaced'
            WHEN pg_catalog.pg_relation_size(id) > 0 THEN 'was attached as a partition' END
        WHEN pg_catalog.pg_relation_filenode(id) <> relfilenode
            THEN 'was truncated, rewritten or replaced'
        WHEN relpersistence <> 't' AND (schema, name) <> (
            (SELECT pg_catalog.quote_ident(nspname) FROM pg_catalog.pg_namespace WHERE oid = relnamespace),
            pg_catalog.quote_ident(relname)) THEN 'was renamed'
        WHEN id IN (SELECT id FROM outdated WHERE part = 'rule') THEN 'was redefined'
        WHEN id IN (SELECT id FROM outdated WHERE part = 'child') THEN 'lost a partition'
        WHEN is_partition AND (id IN (SELECT id FROM outdated WHERE part = 'parent')
            OR NOT EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhrelid = id))
            THEN 'was attached as a partition'
        WHEN id IN (SELECT id FROM outdated WHERE part = 'column')
            AND EXISTS (
                SELECT FROM locked parent
                WHERE parent.id <> locked.id AND parent.relkind = 'r'
                    AND (parent.relhassubclass OR parent.id IN (SELECT id FROM outdated WHERE part = 'table'))
                    AND NOT EXISTS (
                        SELECT FROM pg_catalog.pg_inherits
                        WHERE (inhparent, inhrelid) IN ((parent.id, locked.id), (locked.id, parent.id))))
            THEN 'was made a child of another'
    END AS change FROM locked
)
SELECT id::pg_catalog.regclass, change FROM judged WHERE change IS NOT NULL LIMIT 1
