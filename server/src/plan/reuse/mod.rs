//! Computes once what a query needs several times: a `WITH` table, a DataFrame that is used twice,
//! or aggregates of one table under different filters.
//!
//! Parts of the same shape are [`merge`]d into one plan, whose [`rows`] each of them then reads and
//! narrows to its own. That is done only where the model expects it to save work, since a part that
//! stays apart may reach its rows through an index.

mod merge;
mod merged;
mod rows;

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{self as df, JoinType, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::Optimizer;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use itertools::Itertools;

use self::merge::{Merger, beneath_row_steps};
use self::merged::Merged;
pub use self::rows::ReuseExec;
use self::rows::Reused;
use super::optimizer::{by_cost, project};
use crate::error::Result;
use crate::postgres::{self, Estimate, Model};

/// Rows that are reused are held, in memory or on disk, so there must not be too many.
const MOST_CELLS: f64 = 2e8;

/// A part, but for its filters and computed columns.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Shape {
    Scan(String),
    Join(JoinType, usize, Box<[Shape; 2]>),
    Aggregate(usize, Box<Shape>),
    Union(Vec<Shape>),
}

impl Shape {
    fn size(&self) -> usize {
        1 + match self {
            Self::Scan(_) => 0,
            Self::Join(.., sides) => sides.iter().map(Self::size).sum(),
            Self::Aggregate(_, input) => input.size(),
            Self::Union(inputs) => inputs.iter().map(Self::size).sum(),
        }
    }
}

/// The query's plan, and then those of the rows that it reuses.
#[derive(Clone)]
struct Plans {
    plans: Vec<LogicalPlan>,
    tables: Vec<(TableReference, Arc<Reused>)>,
}

/// `finish` is what else is to be done to the plan, and so to each part that is taken out of it.
pub fn reuse_parts(
    plan: LogicalPlan,
    model: &Model,
    state: &SessionState,
    finish: impl Fn(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    if !postgres::reads_twice(&plan)? || model.estimate(&plan)?.is_none() {
        return finish(plan);
    }
    let merger = Merger { model, columns_made: Cell::new(0) };
    let (mut all, mut tried) = (Plans { plans: vec![plan], tables: Vec::new() }, HashSet::new());
    let mut work = None;
    while let Some((shape, parts)) = all.largest_repeated(&tried) {
        // A table that is held can no longer be joined in PostgreSQL, so that must clearly pay.
        let most = if matches!(shape, Shape::Scan(_)) { 0.9 } else { 1.0 };
        tried.insert(shape);
        for (parts, merged) in merger.groups(parts)? {
            let each = parts.iter().filter_map(|part| model.if_known(part)).map(|it| it.work());
            if each.sorted_by(f64::total_cmp).rev().skip(1).sum::<f64>() < Estimate::NOTICEABLE {
                continue;
            }
            let before = work.map_or_else(|| all.work(model), Ok)?;
            let changed = all.clone().reusing(&parts, merged, state)?;
            let after = changed.work(model)?;
            work = Some(before);
            if after + Estimate::NOTICEABLE < before * most {
                (all, work) = (changed, Some(after));
            }
        }
    }
    all.work(model)?;
    let mut plans = all.plans.into_iter().map(finish);
    let own = plans.next();
    for ((name, table), plan) in all.tables.iter().zip(plans) {
        table.define(plan?, model.defined(name));
    }
    own.unwrap_or_else(|| Err(crate::error::Error::internal("A query has no plan.")))
}

impl Plans {
    fn largest_repeated(&self, tried: &HashSet<Shape>) -> Option<(Shape, Vec<LogicalPlan>)> {
        let mut found = Vec::new();
        self.plans.iter().for_each(|plan| drop(shapes(plan, &mut found)));
        let mut counts = HashMap::<_, usize>::new();
        found.iter().for_each(|(shape, _)| *counts.entry(shape).or_default() += 1);
        let repeated = found.iter().map(|(shape, _)| shape);
        let repeated = repeated.filter(|shape| counts[shape] > 1 && !tried.contains(shape));
        let shape = repeated.max_by_key(|shape| shape.size())?.clone();
        let parts = found.into_iter().filter(|(own, _)| *own == shape).map(|(_, part)| part);
        let parts = parts.collect();
        Some((shape, parts))
    }

    /// The work of all plans, with their joins in order. It also tells the model of the tables.
    fn work(&self, model: &Model) -> Result<f64> {
        let (mut total, mut pending) = (0.0, (0..self.plans.len()).rev().collect_vec());
        self.tables.iter().for_each(|(name, _)| model.define(name.clone(), None));
        // A plan can be judged once those that it reads have been.
        while !pending.is_empty() {
            let mut waiting = Vec::new();
            for number in pending.iter().copied() {
                let plan = by_cost(self.plans[number].clone(), model)?;
                let Some(estimate) = model.estimate(&plan)? else {
                    waiting.push(number);
                    continue;
                };
                total += estimate.work();
                if let Some((name, _)) = number.checked_sub(1).map(|at| &self.tables[at]) {
                    total += if estimate.cells() > MOST_CELLS { f64::INFINITY } else { 0.0 };
                    model.define(name.clone(), Some(estimate));
                }
            }
            if waiting.len() == pending.len() {
                return Ok(f64::INFINITY);
            }
            pending = waiting;
        }
        Ok(total)
    }

    fn reusing(mut self, parts: &[LogicalPlan], all: Merged, state: &SessionState) -> Result<Self> {
        let used = all.members.iter().flat_map(|it| it.columns.iter().chain(&it.filters));
        let used: HashSet<_> = used.flat_map(|expr| expr.column_refs()).collect();
        let columns = all.plan.schema().columns().into_iter().filter(|it| used.contains(it));
        let plan = project(columns.map(df::Expr::Column).collect(), Arc::new(all.plan.clone()))?;
        let pruning = Optimizer::with_rules(vec![Arc::new(OptimizeProjections::new())]);
        let plan = pruning.optimize(plan, state, |_, _| {})?;

        let number = self.tables.len() + 1;
        let name = TableReference::bare(format!("reused {number}"));
        let table = Arc::new(Reused::new(number, plan.schema()));
        let scan = LogicalPlanBuilder::scan(name.clone(), provider_as_source(table.clone()), None)?;
        let scan = scan.build()?;
        let reader = |at: usize| {
            let (member, mut rows) = (&all.members[at], scan.clone());
            if let Some(filter) = conjunction(member.filters.iter().cloned()) {
                rows = LogicalPlan::Filter(df::Filter::try_new(filter, Arc::new(rows))?);
            }
            let named = member.columns.iter().zip(parts[at].schema().iter());
            let named =
                named.map(|(expr, (of, it))| expr.clone().alias_qualified(of.cloned(), it.name()));
            project(named.collect(), Arc::new(rows))
        };
        let replace = |step: LogicalPlan| match parts
            .iter()
            .position(|it| it.schema() == step.schema() && *it == step)
        {
            Some(at) => Ok(Transformed::new(reader(at)?, true, TreeNodeRecursion::Jump)),
            None => Ok(Transformed::no(step)),
        };
        let plans = self.plans.into_iter().map(|it| it.transform_down_with_subqueries(replace));
        self.plans = plans.map_ok(|plan| plan.data).try_collect()?;
        self.plans.push(plan);
        self.tables.push((name, table));
        Ok(self)
    }
}

/// Lists every part that has a shape, with the filters and projections above it.
#[recursive::recursive]
fn shapes(part: &LogicalPlan, found: &mut Vec<(Shape, LogicalPlan)>) -> Option<Shape> {
    let (above, step) = beneath_row_steps(part);
    for step in above.into_iter().chain([step]) {
        let _ = step.apply_subqueries(|subquery| {
            subquery.inputs().into_iter().for_each(|plan| drop(shapes(plan, found)));
            Ok(TreeNodeRecursion::Continue)
        });
    }
    let inputs = step.inputs().into_iter().map(|input| shapes(input, found)).collect_vec();
    let mut inputs = inputs.into_iter().collect::<Option<Vec<_>>>()?;
    let shape = match step {
        LogicalPlan::TableScan(scan) => Shape::Scan(match postgres::Table::of(scan) {
            Some(table) => table.rows.to_string(),
            None => scan.table_name.to_string(),
        }),
        LogicalPlan::Join(join) => {
            Shape::Join(join.join_type, join.on.len(), Box::new(inputs.try_into().ok()?))
        }
        LogicalPlan::Aggregate(own) => Shape::Aggregate(own.group_expr.len(), inputs.pop()?.into()),
        LogicalPlan::Union(_) => Shape::Union(inputs),
        _ => return None,
    };
    found.push((shape.clone(), part.clone()));
    Some(shape)
}
