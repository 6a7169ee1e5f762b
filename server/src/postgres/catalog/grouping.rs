//! The columns that a view or query computes from its groups' keys, such as `email::text` beside
//! `GROUP BY email`. PostgreSQL moves a condition on one beneath the grouping, where it may tell
//! apart keys that are equal. Neither a column's type nor the catalog shows this, but a plan does.

use itertools::Itertools;
use serde::Deserialize;

use super::{LOOSE_COLLATION, cell};
use crate::error::Result;
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Literal, RawSql, Select, Sql};

const GROUPING_WORDS: [&str; 6] = ["group", "distinct", "over", "union", "intersect", "except"];
const GROUPING_NODES: [&str; 5] = ["Aggregate", "Group", "Unique", "WindowAgg", "SetOp"];
/// The types whose equal values are identical, under a deterministic collation.
const STRICT_TYPES: &str = "'{bool,int2,int4,int8,oid,text,varchar,name,bytea,uuid,date,time,\
                            timestamp,timestamptz}'::pg_catalog.regtype[]";
/// The numbers of their `=` operators, and of the one for enums.
const STRICT_OPERATORS: &str = "91|94|96|410|607|98|93|1955|2972|1093|1108|2060|1320|3516";
/// Tells our conditions from the source's own.
const MARK: i32 = 2_147_480_001;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Node {
    #[serde(rename = "Node Type")]
    kind: String,
    schema: String,
    #[serde(rename = "Relation Name")]
    relation: String,
    output: Vec<String>,
    filter: String,
    #[serde(rename = "Join Filter")]
    join_filter: String,
    plans: Vec<Node>,
}

/// A condition that lies beneath a grouping, and tests something else than what is grouped.
struct Stray<'a> {
    position: usize,
    node: &'a Node,
    /// The column of the node's table, if the condition only casts it.
    cast_of: Option<&'a str>,
}

/// Those of these columns on which a condition could keep only a part of a group.
pub async fn computed_from_keys(
    connection: &mut Connection,
    source: &Select,
    columns: Vec<String>,
) -> Result<Vec<String>> {
    if columns.is_empty() || !may_group_loosely(connection, source).await? {
        return Ok(Vec::new());
    }
    let Some(plan) = marked_plan(connection, source, &columns).await? else { return Ok(columns) };
    let (mut strays, mut found) = (Vec::new(), Vec::new());
    plan.find_strays(None, columns.len(), &mut strays);
    for Stray { position, node, cast_of } in strays {
        let Some(name) = columns.get(position).filter(|name| !found.contains(*name)) else {
            continue;
        };
        match cast_of {
            Some(key) if is_strict(connection, node, key).await? => {}
            _ => found.push(name.clone()),
        }
    }
    Ok(found)
}

/// Planning a view with no condition locks all its partitions, so most views are spared it.
async fn may_group_loosely(connection: &mut Connection, source: &Select) -> Result<bool> {
    let words = RawSql::new(&source.to_string()).map(|text| text.words()).unwrap_or_default();
    if words.iter().any(|word| GROUPING_WORDS.contains(&word.as_str())) {
        return Ok(true);
    }
    let names = words.into_iter().unique().map(Literal::Text).join(", ");
    // PostgreSQL puts the body of a function in SQL, which is language 14, in the place of its call.
    let inlined = "FROM pg_catalog.pg_proc WHERE proretset AND prolang = 14";
    // As a join, the search could go through the text of every view in the database. The arrays
    // keep the estimate too low for PostgreSQL to compile it.
    let sql = format!(
        "WITH RECURSIVE used (id) AS (\
         SELECT pg_catalog.unnest(ARRAY(\
         SELECT oid FROM pg_catalog.pg_class WHERE relname IN ({names}))) UNION \
         SELECT refobjid FROM used, LATERAL (SELECT refobjid FROM pg_catalog.pg_rewrite r \
         JOIN pg_catalog.pg_depend ON classid = r.tableoid AND objid = r.oid \
         WHERE ev_class = id OFFSET 0) needed) \
         SELECT 1 FROM pg_catalog.unnest(ARRAY(TABLE used)) id \
         WHERE (SELECT TRUE {inlined} AND oid = id) OR \
         (SELECT ev_action::text ~ ':eqop (?!({STRICT_OPERATORS}) )' OR ev_action::text ~ ':eqop' \
         AND EXISTS ({LOOSE_COLLATION}) \
         FROM pg_catalog.pg_rewrite WHERE ev_class = id AND rulename = '_RETURN') \
         UNION ALL SELECT 1 {inlined} AND proname IN ({names}) LIMIT 1"
    );
    Ok(!connection.query(&sql).await?.is_empty())
}

/// The source's plan with a condition on each column. These have a form that PostgreSQL moves
/// wherever it moves any, past a security barrier too. A failure is left for the read to report.
async fn marked_plan(
    connection: &mut Connection,
    source: &Select,
    columns: &[String],
) -> Result<Option<Node>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Explained {
        plan: Node,
    }
    let test = |(at, name): (usize, &String)| {
        format!("CASE WHEN {} IS NULL THEN {at} ELSE {MARK} END >= 0", Sql::column(name))
    };
    let tests = columns.iter().enumerate().map(test).join(" AND ");
    let nested = connection.in_transaction();
    let begin = if nested { "SAVEPOINT marked; " } else { "" };
    let sql = format!("{begin}EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) {source} WHERE {tests}");
    let rows = match connection.query(&sql).await {
        Err(error) if connection.is_broken() => return Err(error),
        rows => rows.unwrap_or_default(),
    };
    connection.interrupt().await;
    if nested {
        connection.query("ROLLBACK TO marked; RELEASE marked").await?;
    }
    let json = rows.first().and_then(|row| cell::<String>(row, 0)).unwrap_or_default();
    Ok(serde_json::from_str(&json).ok().map(|[Explained { plan }]: [Explained; 1]| plan))
}

async fn is_strict(connection: &mut Connection, scan: &Node, column: &str) -> Result<bool> {
    let [schema, table, column] = [&*scan.schema, &*scan.relation, column].map(Literal::text);
    let sql = format!(
        "SELECT 1 FROM pg_catalog.pg_attribute JOIN pg_catalog.pg_class c ON c.oid = attrelid \
         JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace \
         LEFT JOIN pg_catalog.pg_collation l ON l.oid = attcollation \
         WHERE nspname = {schema} AND relname = {table} AND pg_catalog.quote_ident(attname) = {column} \
         AND atttypid = ANY ({STRICT_TYPES}) AND collisdeterministic IS NOT FALSE"
    );
    Ok(!connection.query(&sql).await?.is_empty())
}

impl Node {
    /// `grouped` is what the nodes between this one and the nearest grouping above it compute.
    fn find_strays<'a>(
        &'a self,
        grouped: Option<&[&'a str]>,
        columns: usize,
        strays: &mut Vec<Stray<'a>>,
    ) {
        let own = self.output.iter().map(String::as_str);
        let grouped = grouped.map(|above| above.iter().copied().chain(own).collect_vec());
        if let Some(values) = &grouped {
            strays.extend((0..columns).filter_map(|position| self.stray(position, values)));
        }
        let groups = GROUPING_NODES.contains(&self.kind.as_str());
        let grouped = if groups { Some(Vec::new()) } else { grouped };
        self.plans.iter().for_each(|plan| plan.find_strays(grouped.as_deref(), columns, strays));
    }

    fn stray<'a>(&'a self, position: usize, grouped: &[&'a str]) -> Option<Stray<'a>> {
        let end = format!(" IS NULL) THEN {position} ELSE {MARK} END");
        let (before, _) =
            self.filter.split_once(&end).or_else(|| self.join_filter.split_once(&end))?;
        let is_tested = |value: &&str| before.ends_with(&format!("WHEN ({value}"));
        if grouped.iter().any(is_tested) {
            return None;
        }
        let cast = before.rsplit_once("WHEN ((").and_then(|(_, value)| value.split_once(")::"));
        let is_type = |name: &str| name.chars().all(|c| c.is_ascii_lowercase() || c == ' ');
        let key = cast.filter(|(key, ty)| grouped.contains(key) && is_type(ty));
        let cast_of = key.and_then(|(key, _)| Some(key.split_once('.')?.1));
        Some(Stray { position, node: self, cast_of })
    }
}
