SELECT pg_catalog.json_build_object(
  'oid', c.oid::int8,
  'schema', n.nspname,
  'name', c.relname,
  'kind', c.relkind,
  'takes_copy', c.relkind IN ('r', 'p') AND NOT c.relhasrules
    AND NOT pg_catalog.row_security_active(c.oid),
  'has_triggers', c.relhastriggers,
  'may_insert', pg_catalog.has_table_privilege(c.oid, 'INSERT') IS TRUE,
  'may_update', pg_catalog.has_any_column_privilege(c.oid, 'UPDATE') IS TRUE,
  'may_use_temp', pg_catalog.has_database_privilege(pg_catalog.current_database(), 'TEMP'),
  'columns', ARRAY(
    SELECT pg_catalog.json_build_object(
      'name', a.attname,
      'type_name', pg_catalog.format_type(a.atttypid, a.atttypmod),
      'collation', NULLIF(a.attcollation, 0)::regcollation::text,
      'is_generated', a.attidentity = 'a' OR a.attgenerated <> '',
      'base_oid', base.oid::int8,
      'base_name', pg_catalog.format_type(base.oid, -1),
      'described_oid', COALESCE(
        (SELECT typarray FROM pg_catalog.pg_type WHERE oid = base.element), base.oid)::int8,
      'modifier', (SELECT a.atttypmod FROM pg_catalog.pg_type WHERE oid = a.atttypid AND typtype <> 'd'),
      'has_own_cast', EXISTS (
        SELECT FROM pg_catalog.pg_cast
        WHERE castsource = 'pg_catalog.text'::regtype AND casttarget = base.oid AND castmethod = 'f'),
      'is_enum', t.typtype = 'e',
      'element_oid', NULLIF(base.element, 0)::int8,
      'delimiter', t.typdelim::int)
    FROM pg_catalog.pg_attribute a
    CROSS JOIN LATERAL (
      WITH RECURSIVE beneath (oid, element, depth) AS (
        SELECT a.atttypid, 0::oid, 0
        UNION ALL
        SELECT CASE typtype WHEN 'd' THEN typbasetype ELSE typelem END,
          CASE typtype WHEN 'd' THEN element ELSE typelem END, depth + 1
        FROM beneath JOIN pg_catalog.pg_type USING (oid)
        WHERE typtype = 'd' OR element = 0 AND typinput = 'pg_catalog.array_in'::regproc)
      SELECT oid, element FROM beneath ORDER BY depth DESC LIMIT 1) base
    JOIN pg_catalog.pg_type t ON t.oid = base.oid
    WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum),
  'keys', ARRAY(
    SELECT pg_catalog.json_build_object(
      'is_primary', i.indisprimary,
      'equates_nulls', COALESCE((pg_catalog.to_json(i) ->> 'indnullsnotdistinct')::bool, false),
      'serves_equals', NOT EXISTS (
        SELECT FROM pg_catalog.pg_attribute, pg_catalog.array_position(i.indkey::int2[], attnum) AS place
        WHERE attrelid = c.oid AND (attcollation <> i.indcollation[place]
          OR NOT pg_catalog.pg_opclass_is_visible(i.indclass[place]))),
      'columns', ARRAY(
        SELECT attname FROM pg_catalog.pg_attribute
        WHERE attrelid = c.oid AND attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
        ORDER BY pg_catalog.array_position(i.indkey::int2[], attnum)))
    FROM pg_catalog.pg_index i WHERE i.indrelid = c.oid AND i.indisunique))
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
WHERE c.oid = named
  AND named = CASE WHEN c.oid = named
    THEN pg_catalog.to_regclass(pg_catalog.format('%I.%I', n.nspname, c.relname)) END
