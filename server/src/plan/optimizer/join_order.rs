//! Orders a run of inner joins so that the most selective come first.
//!
//! Beside what that saves the engine, it puts the joins that narrow a large table into one part,
//! which PostgreSQL can run, and leaves above it those that only add columns.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinConstraint, NullEquality};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{self as df, Expr, JoinType, LogicalPlan};
use itertools::Itertools;

use super::{never_fails, project};
use crate::error::Result;
use crate::plan::frame::has_subquery;
use crate::postgres::{Estimate, Model};

/// Orders are tried from this many of the largest inputs, and of the smallest.
const STARTS: usize = 3;

pub fn order_joins(plan: LogicalPlan, model: &Model) -> Result<LogicalPlan> {
    ordered(plan, None, model)
}

/// The columns of its input that a step reads, if it passes on no others.
fn columns_read(step: &LogicalPlan) -> Option<HashSet<String>> {
    let exprs = match step {
        LogicalPlan::Projection(own) if matches!(*own.input, LogicalPlan::Join(_)) => {
            own.expr.clone()
        }
        LogicalPlan::Aggregate(own) if matches!(*own.input, LogicalPlan::Join(_)) => {
            step.expressions()
        }
        _ => return None,
    };
    let names = exprs.iter().flat_map(Expr::column_refs).map(|column| column.name.clone());
    (!exprs.iter().any(has_subquery)).then(|| names.collect())
}

#[recursive::recursive]
fn ordered(
    plan: LogicalPlan,
    wanted: Option<HashSet<String>>,
    model: &Model,
) -> Result<LogicalPlan> {
    let mut run = Run::default();
    if matches!(&plan, LogicalPlan::Join(join) if is_movable(join)) {
        run.add(&plan);
    }
    if run.inputs.len() < 3 || model.estimate(&plan)?.is_none() {
        let mut read = columns_read(&plan);
        let plan =
            plan.map_children(|it| Ok(Transformed::yes(ordered(it, read.take(), model)?)))?.data;
        return Ok(plan.map_subqueries(|it| Ok(Transformed::yes(order_joins(it, model)?)))?.data);
    }
    let inputs = std::mem::take(&mut run.inputs).into_iter().map(|it| order_joins(it, model));
    run.inputs = inputs.try_collect()?;
    let estimates = run.inputs.iter().map(|input| model.if_known(input));
    let Some(estimates) = estimates.collect::<Option<Vec<_>>>() else { return Ok(plan) };
    let all = || plan.schema().fields().iter().map(|field| field.name().clone()).collect();
    run.wanted = wanted.unwrap_or_else(all);
    let by_size = (0..estimates.len())
        .sorted_by(|a, b| estimates[*a].rows.total_cmp(&estimates[*b].rows))
        .collect_vec();
    let starts = by_size.iter().rev().take(STARTS).chain(by_size.iter().take(STARTS));
    let orders = starts.unique().map(|start| run.order_from(*start, &estimates));
    let Some((first, steps, _)) = orders.min_by(|a, b| a.2.total_cmp(&b.2)) else {
        return Ok(plan);
    };
    let joined =
        steps.into_iter().try_fold(run.inputs[first].clone(), |it, step| run.join(it, step));
    let columns = plan.schema().columns().into_iter().filter(|it| run.wanted.contains(&it.name));
    Ok(project(columns.map(Expr::Column).collect(), Arc::new(joined?))?)
}

/// A condition that can fail must meet the same rows as in Spark, so its join stays where it is.
pub fn is_movable(join: &df::Join) -> bool {
    let mut conditions = join.on.iter().flat_map(|(a, b)| [a, b]).chain(&join.filter);
    join.join_type == JoinType::Inner
        && join.null_equality == NullEquality::NullEqualsNothing
        && conditions.all(never_fails)
}

/// Inner joins that may be made in any order.
#[derive(Default)]
struct Run {
    inputs: Vec<LogicalPlan>,
    equalities: Vec<(Expr, Expr)>,
    filters: Vec<Expr>,
    /// The columns that the whole must give.
    wanted: HashSet<String>,
}

/// Joins one more input to those before it.
struct Step {
    input: usize,
    on: Vec<(Expr, Expr)>,
    filters: Vec<Expr>,
    is_smaller: bool,
    /// The columns that are needed afterwards.
    kept: HashSet<String>,
}

/// A condition, with the inputs that each of its sides reads.
struct Link<'a> {
    sides: Vec<(&'a Expr, Vec<usize>)>,
}

impl Link<'_> {
    fn is_within(&self, joined: &[usize]) -> bool {
        self.sides.iter().flat_map(|(_, inputs)| inputs).all(|input| joined.contains(input))
    }

    /// Its sides as keys, if one reads only `next` and the other only earlier inputs.
    fn as_keys(&self, next: usize) -> Option<(Expr, Expr)> {
        let [a, b] = &self.sides[..] else { return None };
        let (earlier, own) = if b.1 == [next] { (a, b) } else { (b, a) };
        let is_apart = own.1 == [next] && !earlier.1.is_empty() && !earlier.1.contains(&next);
        is_apart.then(|| (earlier.0.clone(), own.0.clone()))
    }

    fn as_filter(&self) -> Option<Expr> {
        self.sides.iter().map(|(side, _)| (*side).clone()).reduce(Expr::eq)
    }
}

impl Run {
    /// A left join is an inner one if a join above needs a key from its right side.
    fn takes(&self, join: &df::Join) -> bool {
        let mut keys =
            self.equalities.iter().flat_map(|(a, b)| [a, b]).filter_map(Expr::try_as_col);
        let is_inner =
            join.join_type == JoinType::Left && keys.any(|it| join.right.schema().has_column(it));
        is_movable(join)
            || is_inner && is_movable(&df::Join { join_type: JoinType::Inner, ..join.clone() })
    }

    #[recursive::recursive]
    fn add(&mut self, plan: &LogicalPlan) {
        let picks = |own: &df::Projection| own.expr.iter().all(|it| matches!(it, Expr::Column(_)));
        match plan {
            LogicalPlan::Join(join) if self.takes(join) => {
                self.equalities.extend(join.on.iter().cloned());
                self.filters.extend(join.filter.iter().flat_map(split_conjunction).cloned());
                self.add(&join.left);
                self.add(&join.right);
            }
            LogicalPlan::Projection(own)
                if picks(own) && matches!(&*own.input, LogicalPlan::Join(it) if self.takes(it)) =>
            {
                self.add(&own.input);
            }
            _ => self.inputs.push(plan.clone()),
        }
    }

    fn links(&self) -> Vec<Link<'_>> {
        let read_by = |expr: &Expr| {
            let reads =
                |it: &LogicalPlan| expr.column_refs().iter().any(|c| it.schema().has_column(c));
            self.inputs.iter().positions(reads).collect()
        };
        let sides = self.equalities.iter().map(|(a, b)| vec![a, b]);
        let sides = sides.chain(self.filters.iter().map(|filter| vec![filter]));
        sides
            .map(|all| Link { sides: all.into_iter().map(|it| (it, read_by(it))).collect() })
            .collect()
    }

    /// Always takes the join that gives the fewest rows next. Also gives the work of the whole.
    fn order_from(&self, first: usize, estimates: &[Estimate]) -> (usize, Vec<Step>, f64) {
        let (mut joined, mut steps, mut links) = (vec![first], Vec::new(), self.links());
        let mut so_far = estimates[first].clone();
        loop {
            let rank = |next: usize| {
                let all = [&joined[..], &[next]].concat();
                let ready = links.iter().filter(|link| link.is_within(&all));
                let on = ready.filter_map(|link| link.as_keys(next)).collect_vec();
                (next, on.is_empty(), so_far.matches(&estimates[next], &on))
            };
            let ranked = (0..estimates.len()).filter(|it| !joined.contains(it)).map(rank);
            let Some((input, ..)) = ranked.min_by(|a, b| a.1.cmp(&b.1).then(a.2.total_cmp(&b.2)))
            else {
                return (first, steps, so_far.work());
            };
            joined.push(input);
            let (mut on, mut filters) = (Vec::new(), Vec::new());
            for link in links.extract_if(.., |link| link.is_within(&joined)) {
                match link.as_keys(input) {
                    Some(keys) => on.push(keys),
                    None => filters.extend(link.as_filter()),
                }
            }
            let later = links.iter().flat_map(|link| &link.sides).flat_map(|it| it.0.column_refs());
            let kept: HashSet<_> = later.map(|it| &it.name).chain(&self.wanted).cloned().collect();
            let is_smaller = estimates[input].rows < so_far.rows;
            so_far = so_far.join(&estimates[input], &on, JoinType::Inner, !filters.is_empty());
            so_far.retain(|name| kept.contains(name));
            steps.push(Step { input, on, filters, is_smaller, kept });
        }
    }

    /// The smaller side goes on the left, which the engine holds in memory.
    fn join(&self, earlier: LogicalPlan, step: Step) -> datafusion::error::Result<LogicalPlan> {
        let (mut left, mut right, mut on) = (earlier, self.inputs[step.input].clone(), step.on);
        if step.is_smaller {
            std::mem::swap(&mut left, &mut right);
            on.iter_mut().for_each(|(a, b)| std::mem::swap(a, b));
        }
        let join = LogicalPlan::Join(df::Join::try_new(
            Arc::new(left),
            Arc::new(right),
            on,
            conjunction(step.filters),
            JoinType::Inner,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            false,
        )?);
        let kept = join.schema().columns().into_iter().filter(|it| step.kept.contains(&it.name));
        project(kept.map(Expr::Column).collect(), Arc::new(join))
    }
}
