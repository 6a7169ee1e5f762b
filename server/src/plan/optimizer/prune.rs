//! Drops the columns that nothing uses, in linear time. The optimizer cannot do so within a sealed
//! node or within `Steps`, and such a column must not be computed, since it might fail.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection, Window};
use itertools::Itertools;

use super::columns::subset;
use crate::budget;
use crate::plan::operator::Steps;

type Names = HashSet<String>;

fn names(schema: &DFSchema) -> impl Iterator<Item = String> {
    schema.fields().iter().map(|field| field.name().clone())
}

fn positions(schema: &DFSchema, needed: &Names) -> Vec<usize> {
    schema.fields().iter().positions(|field| needed.contains(field.name())).collect()
}

/// Adds the columns that a node's own expressions read, in its subqueries too.
fn add_read(plan: &LogicalPlan, needed: &mut Names) -> Result<()> {
    let mut add = |expr: &Expr| {
        expr.apply(|node| {
            if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = node {
                needed.insert(column.name.clone());
            }
            Ok(TreeNodeRecursion::Continue)
        })
    };
    plan.apply_expressions(&mut add)?;
    plan.apply_subqueries(|subquery| {
        subquery.all_out_ref_exprs().iter().try_for_each(|outer| add(outer).map(drop))?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

/// Keeps all the columns of the plan's top.
pub fn whole(plan: LogicalPlan) -> Result<LogicalPlan> {
    let all = names(plan.schema()).collect();
    prune(plan, all)
}

#[recursive::recursive]
fn prune(plan: LogicalPlan, mut needed: Names) -> Result<LogicalPlan> {
    budget::check()?;
    if let Some((steps, input)) = Steps::of(&plan) {
        let steps = steps.only(&needed);
        needed.extend(steps.inputs());
        return Ok(steps.over(prune(input.clone(), needed)?)?);
    }
    let kept = positions(plan.schema(), &needed);
    let plan = match plan {
        LogicalPlan::Projection(own) => {
            needed.clear();
            let (exprs, schema) = (pick(own.expr, &kept), subset(&own.schema, kept.into_iter())?);
            LogicalPlan::Projection(Projection::try_new_with_schema(exprs, own.input, schema)?)
        }
        LogicalPlan::Aggregate(own) => {
            needed.clear();
            let keys = own.group_expr.len();
            let kept = kept.into_iter().filter_map(|at| at.checked_sub(keys));
            let kept = kept.pad_using((keys == 0).into(), |_| 0).collect_vec();
            let schema = subset(&own.schema, (0..keys).chain(kept.iter().map(|at| at + keys)))?;
            let aggregates = pick(own.aggr_expr, &kept);
            Aggregate::try_new_with_schema(own.input, own.group_expr, aggregates, schema)
                .map(LogicalPlan::Aggregate)?
        }
        LogicalPlan::Window(own) => {
            let passed = own.input.schema().fields().len();
            let kept = kept.into_iter().filter_map(|at| at.checked_sub(passed)).collect_vec();
            if kept.is_empty() {
                return prune(Arc::unwrap_or_clone(own.input), needed);
            }
            // Its schema is made anew below.
            LogicalPlan::Window(Window { window_expr: pick(own.window_expr, &kept), ..own })
        }
        LogicalPlan::Union(own) => {
            // Its inputs are matched by position, and only a projection is sure to drop a column.
            let can_drop =
                own.inputs.iter().all(|input| matches!(**input, LogicalPlan::Projection(_)));
            let side = |input: LogicalPlan| {
                let all = names(input.schema()).collect_vec();
                let needed = if can_drop { pick(all, &kept) } else { all };
                prune(input, needed.into_iter().collect()).map(Transformed::yes)
            };
            return LogicalPlan::Union(own).map_children(side)?.data.recompute_schema();
        }
        LogicalPlan::Extension(own) => {
            let asked = own.node.necessary_children_exprs(&kept);
            for (at, input) in own.node.inputs().into_iter().enumerate() {
                let all = names(input.schema()).collect_vec();
                needed.extend(match asked.as_ref().and_then(|asked| asked.get(at)) {
                    Some(asked) => pick(all, asked),
                    None => all,
                });
            }
            LogicalPlan::Extension(own)
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Unnest(_) => plan,
        other => return Ok(other.map_children(|input| whole(input).map(Transformed::yes))?.data),
    };
    add_read(&plan, &mut needed)?;
    let plan = plan.map_subqueries(|subquery| whole(subquery).map(Transformed::yes))?.data;
    match plan.map_children(|input| prune(input, needed.clone()).map(Transformed::yes))?.data {
        LogicalPlan::Projection(own) if changes_nothing(&own) => {
            Ok(Arc::unwrap_or_clone(own.input))
        }
        plan @ (LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_)) => Ok(plan),
        plan => plan.recompute_schema(),
    }
}

fn pick<T>(all: Vec<T>, positions: &[usize]) -> Vec<T> {
    let positions: HashSet<_> = positions.iter().collect();
    all.into_iter()
        .enumerate()
        .filter(|(at, _)| positions.contains(at))
        .map(|(_, one)| one)
        .collect()
}

/// Whether this is a wide projection that passes on its input as it is.
fn changes_nothing(projection: &Projection) -> bool {
    let input = projection.input.schema().columns();
    super::is_wide(&projection.input)
        && projection.expr.iter().map(Expr::try_as_col).eq(input.iter().map(Some))
}
