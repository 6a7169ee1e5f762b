//! What PostgreSQL says of a source: its columns, their types, and how much there is to read.

mod base_table;
mod column;
mod estimate;
mod grouping;
mod types;

use std::collections::{HashMap, HashSet};
use std::str::FromStr;
use std::sync::Arc;

use itertools::Itertools;

pub use self::base_table::BaseTable;
pub use self::column::{Collation, Column, Index};
pub use self::estimate::{Divisible, Heap, Plan, estimate, explain_all, page_bound, restricted};
pub use self::types::Kind;
use self::types::PgType;
use super::connection::{Connection, Described, Row, Server};
use super::options::ReadOptions;
use super::scope::Scope;
use super::sql::{Literal, Select, Sql};
use crate::error::{Error, Result};
use crate::spark::settings::Settings;

/// The rows looked at to learn an array's dimensions, and the most that PostgreSQL may expect
/// fetching them to cost.
const SAMPLE_ROWS: i64 = 1000;
const SAMPLE_COST: f64 = 10_000.0;
/// Gives a row if some collation is nondeterministic.
const LOOSE_COLLATION: &str =
    "SELECT 'c' FROM pg_catalog.pg_collation WHERE NOT collisdeterministic LIMIT 1";

#[derive(Debug)]
pub struct Relation {
    pub columns: Vec<Arc<Column>>,
    /// Whether the source names a table or materialized view.
    pub is_table: bool,
    pub server: Server,
}

/// What `pg_attribute` adds about a column that comes straight from a relation.
#[derive(Clone, Copy, Default)]
struct Attribute {
    dimensions: usize,
    collation: Collation,
    collation_id: u32,
    not_null: bool,
    index: Index,
    in_table: bool,
    /// Whether its collation may hold different strings equal.
    loosely_collated: bool,
    computed_from_key: bool,
    /// The type before domains are resolved.
    declared_type: u32,
}

/// The catalog's facts about some columns.
#[derive(Default)]
struct Facts {
    attributes: HashMap<(u32, i16), Attribute>,
    types: HashMap<u32, PgType>,
    /// Whether the database has a nondeterministic collation, which an expression may then have.
    has_loose_collation: bool,
}

pub async fn describe(scope: &Arc<Scope>, options: &ReadOptions) -> Result<Relation> {
    let settings = scope.settings();
    check_distinct(options.custom_schema.iter().map(|field| field.name.as_str()), settings)?;
    let mut connection = scope.borrow(options).await?;
    let attributes = options.source.relation_name().map(|name| {
        let relation = format!("pg_catalog.to_regclass({})::oid", Literal::Text(name));
        attributes_query(&relation, connection.server())
    });
    let sequel = attributes.as_deref().unwrap_or(LOOSE_COLLATION);
    let described = connection.describe(&options.source.to_string(), Some(sequel)).await;
    let (described, attributes) = described.map_err(in_analysis)?;
    check_distinct(described.iter().map(|column| column.name.as_str()), settings)?;
    let mut facts = Facts::default();
    facts.extend(&attributes)?;
    facts.complete(&mut connection, &described).await?;
    let custom = |name: &str| {
        let field = options.custom_schema.iter().find(|f| settings.same_name(&f.name, name));
        field.map(|field| &field.ty)
    };
    let mut columns = Vec::with_capacity(described.len());
    let named = options.source.relation_name().is_some();
    let is_stored = |it: &Described| facts.attributes.get(&it.origin).is_some_and(|a| a.in_table);
    let unstored = described.iter().filter(|it| !is_stored(it)).map(|it| it.name.clone());
    let from_keys =
        grouping::computed_from_keys(&mut connection, &options.source, unstored.collect()).await?;
    for column in described {
        let computed =
            Attribute { loosely_collated: facts.has_loose_collation, ..Attribute::default() };
        let mut attribute = facts.attributes.get(&column.origin).copied().unwrap_or(computed);
        attribute.computed_from_key = from_keys.contains(&column.name);
        // A query may pad a column with NULLs, and repeat or group its values.
        if !named {
            (attribute.not_null, attribute.index, attribute.in_table) = Default::default();
        }
        let pg = PgType::built_in(&column).or_else(|| facts.types.get(&column.type_oid).cloned());
        columns.push((column, pg.unwrap_or_default(), attribute));
    }
    let is_table = columns.iter().any(|(_, _, attribute)| attribute.in_table);
    let unsized_arrays = columns.iter_mut().filter(|(column, pg, attribute)| {
        pg.is_array && attribute.dimensions == 0 && custom(&column.name).is_none()
    });
    let unsized_arrays = unsized_arrays.map(|(column, _, a)| (&*column.name, &mut a.dimensions));
    sample_dimensions(&mut connection, &options.source, unsized_arrays.collect_vec()).await?;
    let columns = columns.into_iter().map(|(column, pg, attribute)| {
        let custom = custom(&column.name);
        Column::new(column, pg, attribute, options.prefer_ntz, custom).map(Arc::new)
    });
    Ok(Relation { columns: columns.try_collect()?, is_table, server: connection.server() })
}

fn in_analysis(error: Error) -> Error {
    match (error.condition(), error.sql_state()) {
        (Some(condition), Some(state)) if condition.ends_with("DURING_QUERY_EXECUTION") => {
            let condition = "JDBC_EXTERNAL_ENGINE_SYNTAX_ERROR.DURING_OUTPUT_SCHEMA_RESOLUTION";
            Error::new(error.class(), condition, error.message()).with_sql_state(state)
        }
        _ => error,
    }
}

fn check_distinct<'a>(names: impl Iterator<Item = &'a str>, settings: &Settings) -> Result<()> {
    let mut seen = HashSet::new();
    for name in names {
        if !seen.insert(if settings.case_sensitive { name.to_owned() } else { name.to_lowercase() })
        {
            let message =
                format!("The column `{name}` already exists. Give one of them another name.");
            return Err(Error::analysis("COLUMN_ALREADY_EXISTS", message)
                .with_sql_state("42711")
                .with_parameter("columnName", format!("`{name}`")));
        }
    }
    Ok(())
}

fn cell<T: FromStr>(row: &Row, index: usize) -> Option<T> {
    row.get(index)?.as_ref()?.parse().ok()
}

impl Facts {
    /// One round trip, or none if all that matters is known.
    async fn complete(&mut self, connection: &mut Connection, columns: &[Described]) -> Result<()> {
        let (mut relations, mut types) = (HashSet::new(), HashSet::new());
        for column in columns {
            if PgType::built_in(column).is_none() {
                types.insert(column.type_oid);
            }
            if column.origin.0 != 0 && !self.attributes.contains_key(&column.origin) {
                relations.insert(column.origin.0);
            }
        }
        let mut sql = String::new();
        if !relations.is_empty() {
            sql += &attributes_query(&relations.iter().join(", "), connection.server());
        }
        if !types.is_empty() {
            sql += &format!(
                "SELECT 't', oid, typname, typtype, typcategory = 'A' AND typelem <> 0, \
                 (SELECT pg_catalog.json_agg(enumlabel) FROM pg_catalog.pg_enum WHERE enumtypid = t.oid), \
                 (SELECT typtype = 'd' AND typdelim = ',' FROM pg_catalog.pg_type WHERE oid = t.typelem) \
                 FROM pg_catalog.pg_type t WHERE oid IN ({})",
                types.iter().format(", ")
            );
        }
        if sql.is_empty() { Ok(()) } else { self.extend(&connection.query(&sql).await?) }
    }

    fn extend(&mut self, rows: &[Row]) -> Result<()> {
        let added = rows.iter().try_for_each(|row| self.add(row));
        added.ok_or_else(|| Error::internal("A catalog row is not valid."))
    }

    fn add(&mut self, row: &Row) -> Option<()> {
        if cell(row, 0) == Some('c') {
            self.has_loose_collation = true;
        } else if cell(row, 0) == Some('a') {
            let collation = match (cell(row, 5), cell(row, 6)) {
                (Some('t'), Some('t')) => Collation::Bytewise,
                (Some('t'), _) => Collation::Deterministic,
                _ => Collation::Unknown,
            };
            let attribute = Attribute {
                dimensions: cell(row, 3)?,
                declared_type: cell(row, 4)?,
                collation,
                collation_id: cell(row, 7)?,
                loosely_collated: cell(row, 5) == Some('f'),
                computed_from_key: false,
                not_null: cell(row, 8) == Some('t'),
                in_table: cell(row, 9) == Some('t'),
                index: match cell(row, 10) {
                    Some('t') => Index::Unique,
                    Some(_) => Index::Ordered,
                    None => Index::None,
                },
            };
            self.attributes.insert((cell(row, 1)?, cell(row, 2)?), attribute);
        } else {
            let labels = cell::<String>(row, 5).and_then(|json| serde_json::from_str(&json).ok());
            let kind = match cell(row, 3)? {
                'e' => Kind::Enum(labels.unwrap_or_default()),
                _ if cell(row, 6) == Some('t') && cell(row, 4) == Some('t') => Kind::Domain,
                _ => Kind::Other,
            };
            let pg = PgType { name: cell(row, 2)?, kind, is_array: cell(row, 4) == Some('t') };
            self.types.insert(cell(row, 1)?, pg);
        }
        Some(())
    }
}

/// `relations` is a list of their numbers, in SQL.
fn attributes_query(relations: &str, server: Server) -> String {
    let libc = if server.major_version >= 15 { "AND datlocprovider = 'c'" } else { "" };
    // From version 18, NOT NULL may be declared before it holds. A child need not keep it either.
    let validated = match server.major_version >= 18 {
        true => {
            "AND NOT EXISTS (SELECT FROM pg_catalog.pg_constraint \
                 WHERE conrelid = attrelid AND contype = 'n' AND NOT convalidated)"
        }
        false => "",
    };
    // 100 is the database's default collation; 950 and 951 are C and POSIX.
    format!(
        "SELECT 'a', attrelid, attnum, attndims, atttypid, \
         (SELECT collisdeterministic FROM pg_catalog.pg_collation WHERE oid = attcollation), \
         attcollation IN (950, 951) OR attcollation = 100 AND \
         (SELECT datcollate IN ('C', 'POSIX') {libc} FROM pg_catalog.pg_database \
         WHERE datname = pg_catalog.current_database()), attcollation, \
         attnotnull AND (SELECT relkind = 'r' AND NOT relhassubclass FROM pg_catalog.pg_class \
         WHERE oid = attrelid) {validated}, \
         (SELECT relkind IN ('r', 'm', 'p') FROM pg_catalog.pg_class WHERE oid = attrelid), \
         (SELECT pg_catalog.bool_or(indisunique AND indnkeyatts = 1) FROM pg_catalog.pg_index \
         WHERE indrelid = attrelid AND indkey[0] = attnum AND indisvalid AND indpred IS NULL \
         AND pg_catalog.pg_index_column_has_property(indexrelid, 1, 'orderable')) \
         FROM pg_catalog.pg_attribute WHERE attrelid IN ({relations}) AND attnum > 0;"
    )
}

/// The catalog has no dimensions for an expression, a view or a table made by `CREATE TABLE AS`,
/// so the first rows are asked, where that is cheap and writes nothing.
async fn sample_dimensions(
    connection: &mut Connection,
    source: &Select,
    arrays: Vec<(&str, &mut usize)>,
) -> Result<()> {
    if arrays.is_empty() {
        return Ok(());
    }
    let columns = arrays.iter().map(|(name, _)| Sql::column(name)).collect_vec();
    let deepest =
        |column: &Sql| Sql::Call("max", vec![Sql::Call("array_ndims", vec![column.clone()])]);
    let depths = columns.iter().map(deepest).collect();
    let sample = Select { columns, limit: Some(SAMPLE_ROWS), ..source.clone() }.wrapped(depths);
    let (begin, end) = match connection.in_transaction() {
        true => ("SAVEPOINT sample; SET TRANSACTION READ ONLY", "ROLLBACK TO sample"),
        false => ("BEGIN READ ONLY", "ROLLBACK"),
    };
    connection.query(begin).await?;
    // A failure here is left for the read to report, if it touches these columns.
    let rows = match estimate::explain(connection, &sample).await {
        Ok(Some(plan)) if plan.cost <= SAMPLE_COST => {
            connection.query(&sample.to_string()).await.ok()
        }
        _ => None,
    };
    connection.interrupt().await;
    connection.query(end).await?;
    for (index, (_, dimensions)) in arrays.into_iter().enumerate() {
        *dimensions = rows.iter().flatten().find_map(|row| cell(row, index)).unwrap_or(1);
    }
    Ok(())
}
