-- For each index of the table $1 that can be built after a load: the SQL that drops it, and the SQL
-- that makes it again as it is.
SELECT
  CASE WHEN k.oid IS NULL THEN pg_catalog.format('DROP INDEX %s', index_name)
    ELSE pg_catalog.format('ALTER TABLE ONLY %s DROP CONSTRAINT %I', table_name, k.conname) END,
  pg_catalog.concat_ws('; ',
    pg_catalog.format('SET LOCAL default_tablespace = %L', COALESCE(s.spcname, '')),
    pg_catalog.pg_get_indexdef(i.indexrelid),
    CASE WHEN k.oid IS NOT NULL THEN pg_catalog.format(
      'ALTER TABLE ONLY %s ADD CONSTRAINT %I %s USING INDEX %I', table_name, k.conname,
      CASE k.contype WHEN 'p' THEN 'PRIMARY KEY' ELSE 'UNIQUE' END, x.relname) END,
    CASE WHEN i.indisclustered THEN
      pg_catalog.format('ALTER TABLE ONLY %s CLUSTER ON %I', table_name, x.relname) END,
    pg_catalog.format('COMMENT ON INDEX %s IS %L', index_name,
      pg_catalog.obj_description(x.oid, 'pg_class')),
    CASE WHEN k.oid IS NOT NULL THEN pg_catalog.format('COMMENT ON CONSTRAINT %I ON %s IS %L',
      k.conname, table_name, pg_catalog.obj_description(k.oid, 'pg_constraint')) END)
FROM pg_catalog.pg_index i
JOIN pg_catalog.pg_class t ON t.oid = i.indrelid
JOIN pg_catalog.pg_class x ON x.oid = i.indexrelid
JOIN pg_catalog.pg_namespace n ON n.oid = t.relnamespace
LEFT JOIN pg_catalog.pg_tablespace s ON s.oid = x.reltablespace
LEFT JOIN pg_catalog.pg_constraint k
  ON k.conrelid = t.oid AND k.conindid = x.oid AND k.contype IN ('p', 'u'),
pg_catalog.format('%I.%I', n.nspname, t.relname) AS table_name,
pg_catalog.format('%I.%I', n.nspname, x.relname) AS index_name
WHERE t.oid = $1 AND NOT t.relhassubclass
  AND pg_catalog.pg_has_role(t.relowner, 'USAGE')
  AND pg_catalog.has_schema_privilege(n.oid, 'CREATE')
  AND (s.oid IS NULL OR pg_catalog.has_tablespace_privilege(s.oid, 'CREATE'))
  -- Nothing would see the DDL, or look for rows in the table while it loads.
  AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_event_trigger WHERE evtenabled <> 'D' AND evtevent <> 'login')
  AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_trigger
    WHERE tgrelid = t.oid AND (NOT tgisinternal OR tginitdeferred))
  AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend
    WHERE refclassid = 'pg_catalog.pg_proc'::regclass AND (classid, objid) IN (
      SELECT tableoid, oid FROM pg_catalog.pg_attrdef WHERE adrelid = t.oid
      UNION ALL SELECT tableoid, oid FROM pg_catalog.pg_constraint WHERE conrelid = t.oid))
  -- An expression has statistics of its own, and it or a predicate may not parse back the same.
  -- Numbers below 16384 are PostgreSQL's own.
  AND i.indexprs IS NULL AND i.indpred IS NULL AND x.relam < 16384
  AND i.indisvalid AND i.indimmediate AND NOT i.indisexclusion
  -- Logical decoding takes a row's key from the catalog as it was when the row was written.
  AND NOT i.indisreplident
  AND NOT (i.indisprimary AND (
    EXISTS (
      SELECT FROM pg_catalog.pg_publication_tables
      WHERE schemaname = n.nspname AND tablename = t.relname)
    OR EXISTS (
      SELECT FROM pg_catalog.pg_replication_slots
      WHERE database = pg_catalog.current_database() AND plugin <> 'pgoutput')))
  -- No foreign key or view leans on it, and it belongs to no partitioned index or extension.
  AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend WHERE refclassid = x.tableoid AND refobjid = x.oid)
  AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend
    WHERE refclassid = k.tableoid AND refobjid = k.oid AND (classid, objid) <> (x.tableoid, x.oid))
  AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend
    WHERE classid = x.tableoid AND objid = x.oid AND deptype NOT IN ('a', 'i', 'n'))
