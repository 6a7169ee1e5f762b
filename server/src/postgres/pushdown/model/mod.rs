//! How many rows each step of a plan gives, and how long it takes in PostgreSQL and in the engine.
//!
//! PostgreSQL's own estimates are good for one table, and [`statistics`] asks for those. For a join
//! it takes every key of a calendar to be in use, and for a grouping it prices `numeric` as it does
//! integers, so the [`estimate`] of those steps is ours.

mod estimate;
mod join;
mod statistics;
mod values;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;

use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;

pub use self::estimate::Estimate;
pub use self::statistics::reads_twice;
use self::statistics::{Statistics, filters_by_index};
use crate::budget;
use crate::error::Result;
use crate::postgres::pushdown::Table;

pub struct Model {
    whole: LogicalPlan,
    /// `None` if the query is too small or too large to be worth judging.
    statistics: OnceCell<Option<RefCell<Statistics>>>,
    made: RefCell<HashMap<TableReference, Option<Estimate>>>,
}

impl Model {
    /// Asks PostgreSQL nothing yet.
    pub fn new(whole: &LogicalPlan) -> Self {
        Self { whole: whole.clone(), statistics: OnceCell::new(), made: RefCell::default() }
    }

    /// `None` if the plan reads something of unknown size. It may wait for PostgreSQL.
    pub fn estimate(&self, plan: &LogicalPlan) -> Result<Option<Estimate>> {
        budget::check()?;
        if self.statistics.get().is_none() {
            let _ = self.statistics.set(Statistics::of(&self.whole)?.map(RefCell::new));
        }
        let Some(Some(statistics)) = self.statistics.get() else { return Ok(None) };
        statistics.borrow_mut().add_scans(plan)?;
        Ok(self.if_known(plan))
    }

    /// The same, but a plan that may take only milliseconds is spared the round trips.
    pub fn unless_by_index(&self, plan: &LogicalPlan) -> Result<Option<Estimate>> {
        if filters_by_index(plan)? { Ok(self.if_known(plan)) } else { self.estimate(plan) }
    }

    /// The same, if that takes no round trip.
    pub fn if_known(&self, plan: &LogicalPlan) -> Option<Estimate> {
        self.step(plan, &self.statistics.get()?.as_ref()?.borrow())
    }

    /// The number by which all scans of the same rows of a database are known.
    pub fn source_number(&self, table: &Table) -> Option<usize> {
        self.statistics.get()?.as_ref()?.borrow().number(table)
    }

    /// Says what a table holds that the engine makes for itself.
    pub fn define(&self, table: TableReference, estimate: Option<Estimate>) {
        self.made.borrow_mut().insert(table, estimate);
    }

    pub fn defined(&self, table: &TableReference) -> Option<Estimate> {
        self.made.borrow().get(table)?.clone()
    }

    #[recursive::recursive]
    fn step(&self, plan: &LogicalPlan, statistics: &Statistics) -> Option<Estimate> {
        let inputs = plan.inputs().into_iter().map(|input| self.step(input, statistics));
        let mut inputs = inputs.collect::<Option<Vec<_>>>()?;
        let mut own = match plan {
            LogicalPlan::TableScan(scan) => match Table::of(scan) {
                Some(table) => statistics.scan(scan, &table)?,
                None => self.defined(&scan.table_name)?.replayed(plan.schema()),
            },
            LogicalPlan::EmptyRelation(_) => Estimate::constant(plan.schema()),
            LogicalPlan::Join(join) => {
                let (kind, filters) = (join.join_type, join.filter.is_some());
                inputs.first()?.join(inputs.get(1)?, &join.on, kind, filters)
            }
            LogicalPlan::Union(union) => Estimate::union(&inputs, union),
            _ => inputs.pop()?.then(plan),
        };
        let mut subqueries = Vec::new();
        let visited = plan.apply_subqueries(|subquery| {
            subqueries.extend(subquery.inputs().first().map(|it| self.step(it, statistics)));
            Ok(TreeNodeRecursion::Continue)
        });
        visited.ok()?;
        for subquery in subqueries {
            own.add_subquery(&subquery?);
        }
        Some(own)
    }
}
