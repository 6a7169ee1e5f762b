//! Groups the large side of a join before the join, where the model expects that to save work.
//! Sales by a customer's name are then summed by the customer's key, and far fewer rows get a name.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{self as df, Expr, LogicalPlan};
use itertools::Itertools;

use super::join_order::is_movable;
use super::{Subtotals, never_fails, project};
use crate::error::Result;
use crate::postgres::{Estimate, Model};

#[recursive::recursive]
pub fn group_early(mut plan: LogicalPlan, model: &Model) -> Result<LogicalPlan> {
    if let LogicalPlan::Aggregate(aggregate) = &plan
        && let Some(changed) = grouped_early(aggregate, model)?
        && let Some(before) = model.if_known(&plan)
        && model
            .if_known(&changed)
            .is_some_and(|it| it.work() < before.work() - Estimate::NOTICEABLE)
    {
        plan = changed;
    }
    let below = |plan| Ok(Transformed::yes(group_early(plan, model)?));
    Ok(plan.map_children(below)?.data.map_subqueries(below)?.data)
}

fn grouped_early(aggregate: &df::Aggregate, model: &Model) -> Result<Option<LogicalPlan>> {
    let mut input = &*aggregate.input;
    while let LogicalPlan::Projection(own) = input
        && own.expr.iter().all(|it| matches!(it, Expr::Column(_)))
    {
        input = &own.input;
    }
    let LogicalPlan::Join(join) = input else { return Ok(None) };
    let sides =
        (model.unless_by_index(input)?, model.if_known(&join.left), model.if_known(&join.right));
    let (Some(_), Some(left), Some(right)) = sides else { return Ok(None) };
    let is_left = left.rows > right.rows;
    let large = if is_left { &join.left } else { &join.right };
    let conditions = join.on.iter().flat_map(|(a, b)| [a, b]).chain(&join.filter);
    let read = conditions.chain(&aggregate.group_expr).flat_map(Expr::column_refs).collect_vec();
    let keys = large.schema().columns().into_iter().filter(|it| read.contains(&it)).collect_vec();
    // Floats that are equal may still be told apart, and the subtotals see rows that find no match.
    let is_exact = |key: &Column| {
        let field = large.schema().qualified_field_from_column(key);
        field.is_ok_and(|(_, it)| !it.data_type().is_floating() && !it.data_type().is_nested())
    };
    let is_safe = is_movable(join)
        && keys.iter().all(is_exact)
        && aggregate.aggr_expr.iter().all(never_fails);
    if !is_safe
        || keys.is_empty()
        || aggregate.group_expr.is_empty()
        || aggregate.group_expr.iter().any(Expr::is_volatile)
    {
        return Ok(None);
    }
    let ids =
        aggregate.schema.fields().iter().skip(aggregate.group_expr.len()).map(|it| &**it.name());
    let Some(steps) = Subtotals::of(ids.clone().zip(&aggregate.aggr_expr), large.schema())? else {
        return Ok(None);
    };
    let group = |input, keys, calls| {
        df::Aggregate::try_new(input, keys, calls).map(|it| Arc::new(LogicalPlan::Aggregate(it)))
    };
    let early =
        group(Arc::clone(large), keys.into_iter().map(Expr::Column).collect(), steps.first)?;
    let (left, right) =
        if is_left { (early, Arc::clone(&join.right)) } else { (Arc::clone(&join.left), early) };
    let schema = Arc::new(df::build_join_schema(left.schema(), right.schema(), &join.join_type)?);
    let joined = Arc::new(LogicalPlan::Join(df::Join { left, right, schema, ..join.clone() }));
    let totals = group(joined, aggregate.group_expr.clone(), steps.second)?;
    let keys = aggregate.schema.columns().into_iter().take(aggregate.group_expr.len());
    let results = steps.results.into_iter().zip(ids).map(|(result, id)| result.alias(id));
    Ok(Some(project(keys.map(Expr::Column).chain(results).collect(), totals)?))
}
