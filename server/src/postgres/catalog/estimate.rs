//! PostgreSQL's plan for a statement, and the size of a table that is worth reading by pages.

use itertools::Itertools;
use serde::Deserialize;

use super::cell;
use crate::error::Result;
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Literal, Select};

/// Range scans by `ctid` came with this version. Before it, each range would read the whole table.
const FIRST_WITH_PAGE_RANGES: u32 = 14;
/// A plan this cheap is over before a second connection could help.
const LEAST_COST: f64 = 500.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    pub rows: Option<usize>,
    /// Present if PostgreSQL would read the whole table, and we may read it by `ctid`.
    pub heap: Option<Heap>,
}

/// The pages of a table, with its partitions and children.
#[derive(Clone, Copy, Debug)]
pub struct Heap {
    pub total: u64,
    /// Of the largest member.
    pub longest: u64,
}

#[derive(Deserialize)]
pub struct Plan {
    #[serde(rename = "Node Type")]
    node: String,
    #[serde(rename = "Total Cost")]
    pub cost: f64,
    #[serde(rename = "Plan Rows")]
    pub rows: f64,
    #[serde(rename = "Plan Width")]
    pub width: f64,
    #[serde(rename = "Relation Name")]
    relation: Option<String>,
    #[serde(rename = "Parallel Aware", default)]
    is_parallel: bool,
    #[serde(rename = "Workers Planned")]
    workers: Option<u32>,
    #[serde(rename = "Parent Relationship")]
    role: Option<String>,
    #[serde(rename = "Plans", default)]
    children: Vec<Plan>,
}

impl Plan {
    /// The cost of the steps that every process of a parallel plan runs in full. PostgreSQL counts
    /// them once, as if each process had an idle core.
    pub fn repeated_cost(&self) -> f64 {
        match self.workers {
            Some(_) => self.undivided_cost(),
            None => self.children.iter().map(Self::repeated_cost).sum(),
        }
    }

    fn undivided_cost(&self) -> f64 {
        match self.role.as_deref() {
            Some("InitPlan") => 0.0,
            _ if self.is_divided() => self.children.iter().map(Self::undivided_cost).sum(),
            _ => self.cost,
        }
    }

    fn is_divided(&self) -> bool {
        self.is_parallel || self.children.iter().any(Self::is_divided)
    }

    /// The cost of the sequential scans, less that of all other scans.
    fn sequential_excess(&self) -> f64 {
        match (&self.relation, self.node.as_str()) {
            (Some(_), "Seq Scan") => self.cost,
            (Some(_), _) => -self.cost,
            (None, _) => self.children.iter().map(Self::sequential_excess).sum(),
        }
    }
}

/// The plans of several statements, in one round trip. `None` if one is nested too deeply to parse.
pub async fn explain_all(
    connection: &mut Connection,
    selects: &[&Select],
) -> Result<Option<Vec<Plan>>> {
    #[derive(Deserialize)]
    struct Explained {
        #[serde(rename = "Plan")]
        plan: Plan,
    }
    let sql = selects.iter().map(|select| format!("EXPLAIN (FORMAT JSON) {select}")).join("; ");
    let parse = |row| {
        let [Explained { plan }] = serde_json::from_str(&cell::<String>(row, 0)?).ok()?;
        Some(plan)
    };
    Ok(connection.query(&sql).await?.iter().map(parse).collect())
}

pub(super) async fn explain(connection: &mut Connection, select: &Select) -> Result<Option<Plan>> {
    Ok(explain_all(connection, &[select]).await?.and_then(|mut plans| plans.pop()))
}

/// `divisible` names the relation that the statement reads row by row, if it may be split.
pub async fn estimate(
    connection: &mut Connection,
    select: &Select,
    divisible: Option<String>,
) -> Result<Estimate> {
    let Some(plan) = explain(connection, select).await? else { return Ok(Estimate::default()) };
    let splits = connection.server().major_version >= FIRST_WITH_PAGE_RANGES
        && plan.cost >= LEAST_COST
        && plan.sequential_excess() > 0.0;
    let heap = match divisible {
        Some(name) if splits => heap(connection, name).await?,
        _ => None,
    };
    Ok(Estimate { rows: Some(plan.rows as usize), heap })
}

/// Every member must be a heap (access method 2) that all connections see, and `ctid` needs the
/// privilege on the whole table, not on some columns.
async fn heap(connection: &mut Connection, name: String) -> Result<Option<Heap>> {
    let table = format!("pg_catalog.to_regclass({})::oid", Literal::Text(name));
    let sql = format!(
        "WITH RECURSIVE member(id) AS (SELECT {table} UNION \
         SELECT inhrelid FROM pg_catalog.pg_inherits JOIN member ON inhparent = id) \
         SELECT pg_catalog.sum(pages), pg_catalog.max(pages) FROM (SELECT \
         pg_catalog.pg_relation_size(id) / pg_catalog.current_setting('block_size')::int8 AS pages, \
         (SELECT relpersistence <> 't' AND (relkind = 'p' OR relkind IN ('r', 'm') AND relam = 2) \
         FROM pg_catalog.pg_class WHERE oid = id) AS plain FROM member) sized \
         HAVING pg_catalog.bool_and(plain) AND pg_catalog.has_table_privilege({table}, 'SELECT')"
    );
    let rows = connection.query(&sql).await?;
    Ok(rows.first().and_then(|row| Some(Heap { total: cell(row, 0)?, longest: cell(row, 1)? })))
}
