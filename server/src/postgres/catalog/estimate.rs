//! PostgreSQL's plan for a statement, and the size of a table that is worth reading by pages.

use std::sync::Arc;

use itertools::Itertools;
use serde::Deserialize;

use super::base_table::{BaseTable, base_table};
use super::cell;
use crate::error::Result;
use crate::postgres::connection::{Connection, Row, is_refusal};
use crate::postgres::sql::{Literal, Op, Select, SingleTable, Sql};

/// Range scans by `ctid` came with this version. Before it, each range would read the whole table.
const FIRST_WITH_PAGE_RANGES: u32 = 14;
/// A plan this cheap is over before a second connection could help.
const LEAST_COST: f64 = 500.0;
/// The steps of a plan that take each row by itself.
const ROW_BY_ROW: [&str; 12] = [
    "Seq Scan",
    "Index Scan",
    "Index Only Scan",
    "Bitmap Heap Scan",
    "Bitmap Index Scan",
    "BitmapAnd",
    "BitmapOr",
    "Subquery Scan",
    "Append",
    "Gather",
    "Result",
    "ProjectSet",
];

/// A source that may be read by pages.
pub enum Divisible {
    /// With its name.
    Table(String),
    /// A view or a query.
    Query(SingleTable),
}

#[derive(Debug, Default)]
pub struct Estimate {
    pub rows: Option<usize>,
    /// Present if PostgreSQL would read the whole table, and we may read it by `ctid`.
    pub heap: Option<Heap>,
}

/// The pages of a table, with those of its partitions and children that a statement reads.
#[derive(Clone, Debug)]
pub struct Heap {
    pub total: u64,
    /// Of the largest member.
    pub longest: u64,
    /// The table's name, if it has partitions or children.
    pub parent: Option<Arc<str>>,
    /// Present if the source is a view or query over the table.
    pub base: Option<Arc<BaseTable>>,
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
    #[serde(rename = "Strategy")]
    strategy: Option<String>,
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

    /// The groups of the lowest step that groups by hashing.
    pub fn hashed_groups(&self) -> Option<f64> {
        self.nodes().filter(|it| it.strategy.as_deref() == Some("Hashed")).last().map(|it| it.rows)
    }

    fn undivided_cost(&self) -> f64 {
        match self.role.as_deref() {
            Some("InitPlan") => 0.0,
            _ if self.is_divided() => self.children.iter().map(Self::undivided_cost).sum(),
            _ => self.cost,
        }
    }

    fn nodes(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || pending.pop().inspect(|node| pending.extend(&node.children)))
    }

    fn is_row_by_row(&self) -> bool {
        let is_subquery = |it: &Self| matches!(it.role.as_deref(), Some("InitPlan" | "SubPlan"));
        self.nodes().all(|it| ROW_BY_ROW.contains(&it.node.as_str()) && !is_subquery(it))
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
    let sql = selects.iter().map(|select| format!("EXPLAIN (FORMAT JSON) {select}")).join("; ");
    Ok(connection.query(&sql).await?.iter().map(parse).collect())
}

fn parse(row: &Row) -> Option<Plan> {
    #[derive(Deserialize)]
    struct Explained {
        #[serde(rename = "Plan")]
        plan: Plan,
    }
    let [Explained { plan }] = serde_json::from_str(&cell::<String>(row, 0)?).ok()?;
    Some(plan)
}

pub(super) async fn explain(connection: &mut Connection, select: &Select) -> Result<Option<Plan>> {
    Ok(explain_all(connection, &[select]).await?.and_then(|mut plans| plans.pop()))
}

/// `divisible` is the source that the statement reads row by row, if it may be split.
pub async fn estimate(
    connection: &mut Connection,
    select: &Select,
    divisible: Option<Divisible>,
) -> Result<Estimate> {
    let Some(plan) = explain(connection, select).await? else { return Ok(Estimate::default()) };
    let splits = connection.server().major_version >= FIRST_WITH_PAGE_RANGES
        && plan.cost >= LEAST_COST
        && plan.sequential_excess() > 0.0;
    let heap = match divisible {
        Some(source) if splits => heap(connection, select, source, &plan).await?,
        _ => None,
    };
    Ok(Estimate { rows: Some(plan.rows as usize), heap })
}

/// Only the members in the plan are looked at, because asking for a size takes a lock. Each must be
/// a heap (access method 2) that all connections see.
async fn heap(
    connection: &mut Connection,
    select: &Select,
    source: Divisible,
    plan: &Plan,
) -> Result<Option<Heap>> {
    let (name, base) = match source {
        Divisible::Table(name) => (name, None),
        Divisible::Query(_) if !plan.is_row_by_row() => return Ok(None),
        Divisible::Query(query) => match base_table(connection, query).await? {
            Some(base) => (base.query.relation(), Some(Arc::new(base))),
            None => return Ok(None),
        },
    };
    let table = format!("pg_catalog.to_regclass({})::oid", Literal::text(&*name));
    let read =
        plan.nodes().filter_map(|node| node.relation.as_deref()).map(Literal::text).join(", ");
    let bounds = [(Op::GtEq, 1), (Op::Lt, 2)].map(|(op, page)| page_bound(op, page));
    let range = restricted(select, base.as_deref(), bounds.into());
    let sql = format!(
        "EXPLAIN (FORMAT JSON) {range}; \
         WITH RECURSIVE member(id) AS (SELECT {table} UNION \
         SELECT inhrelid FROM pg_catalog.pg_inherits JOIN member ON inhparent = id), \
         read AS MATERIALIZED (SELECT id, \
         relpersistence <> 't' AND relkind IN ('r', 'm') AND relam = 2 AS plain \
         FROM member JOIN pg_catalog.pg_class ON oid = id WHERE relname IN ({read})) \
         SELECT pg_catalog.sum(pages), pg_catalog.max(pages), (SELECT pg_catalog.count(*) FROM member) \
         FROM (SELECT plain, pg_catalog.pg_relation_size(id) / \
         pg_catalog.current_setting('block_size')::int8 AS pages FROM read) sized \
         HAVING pg_catalog.bool_and(plain) AND pg_catalog.has_table_privilege({table}, 'SELECT')"
    );
    let rows = unless_refused(connection, &sql).await?;
    let [ranged, sizes] = rows.as_slice() else { return Ok(None) };
    // With any other plan, each range would read the whole table.
    let ranged = parse(ranged).filter(|plan| plan.nodes().any(|it| it.node == "Tid Range Scan"));
    let parent = (cell(sizes, 2) != Some(1)).then(|| name.into());
    Ok(ranged.and_then(|_| {
        Some(Heap { total: cell(sizes, 0)?, longest: cell(sizes, 1)?, parent, base })
    }))
}

/// The statement with more conditions, which are on the `base` table if there is one.
pub fn restricted(select: &Select, base: Option<&BaseTable>, conditions: Vec<Sql>) -> Select {
    base.and_then(|base| base.query.restrict(select, &conditions)).unwrap_or_else(|| {
        let mut select = select.clone();
        select.filters.extend(conditions);
        select
    })
}

/// Compares a row's place with the start of a page.
pub fn page_bound(op: Op, page: u64) -> Sql {
    Sql::column("ctid").op(op, Literal::Text(format!("({page},0)")))
}

/// No rows if PostgreSQL turns `ctid` down, as for a table that is granted column by column, or
/// that an extension keeps in a form of its own.
pub(super) async fn unless_refused(connection: &mut Connection, sql: &str) -> Result<Vec<Row>> {
    let nested = connection.in_transaction();
    let savepoint = if nested { "SAVEPOINT sizing; " } else { "" };
    match connection.query(&format!("{savepoint}{sql}")).await {
        Err(error) if is_refusal(&error) && !connection.is_broken() => {
            tracing::debug!(%error, "a table is read in one statement");
            let undone = connection.query(if nested { "ROLLBACK TO sizing" } else { "" }).await;
            undone.map(|_| Vec::new())
        }
        outcome => outcome,
    }
}
