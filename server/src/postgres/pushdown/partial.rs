//! A grouping by functions that have no exact form, in two steps: PostgreSQL groups by their
//! arguments, and the engine merges those groups.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::{sum, sum_udaf};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, cast, ident,
};
use itertools::Itertools;

use super::aggregate::unaliased;
use super::part::Builder;

/// Up to this many groups, PostgreSQL is quicker to group by bare columns than to compute keys.
const FEW_GROUPS: usize = 50_000;

pub struct Regrouping<'a> {
    whole: &'a Aggregate,
    /// What PostgreSQL is to compute.
    pub first: LogicalPlan,
    /// The whole's keys, over the columns of the first step.
    keys: Vec<Expr>,
    /// For each of the whole's aggregates, those that merge the first step's.
    merges: Vec<Vec<Expr>>,
    /// The first step pays only if it has no more rows than this.
    pub most_groups: usize,
}

/// The ways to divide an aggregate whose keys are not all exact, the quickest first.
pub fn regroupings(plan: &LogicalPlan) -> Vec<Regrouping<'_>> {
    let LogicalPlan::Aggregate(whole) = plan else { return Vec::new() };
    let builder = Builder::default();
    let Ok(part) = builder.part(&whole.input) else { return Vec::new() };
    let is_exact = |expr: &Expr| {
        let schema = whole.input.schema();
        builder.translate(&mut part.clone(), schema, None, |on| on.operand(expr)).is_ok()
    };
    let is_movable = |key: &Expr| !matches!(key, Expr::GroupingSet(_)) && !key.is_volatile();
    if whole.group_expr.iter().all(is_exact) || !whole.group_expr.iter().all(is_movable) {
        return Vec::new();
    }
    let is_column = |expr: &Expr| matches!(expr, Expr::Column(_));
    let is_largest = |expr: &Expr| is_column(expr) || (expr.any_column_refs() && is_exact(expr));
    let by_columns = Regrouping::new(whole, &is_column, FEW_GROUPS);
    let ways = [by_columns, Regrouping::new(whole, &is_largest, usize::MAX)].into_iter().flatten();
    let mut ways = ways.collect_vec();
    if matches!(&ways[..], [a, b] if a.first == b.first) {
        ways.remove(0);
    }
    ways
}

/// Whether the engine needs nothing of an argument that a group could lose.
fn may_group(whole: &Aggregate, argument: &Expr) -> bool {
    // -0.0 and 0.0 are one group.
    argument.get_type(whole.input.schema()).is_ok_and(|ty| !ty.is_floating())
}

/// A column keeps its name, which plans show.
fn key_name(argument: &Expr, position: usize) -> String {
    argument.try_as_col().map_or_else(|| format!("#key{position}"), |column| column.name.clone())
}

impl<'a> Regrouping<'a> {
    /// The first step groups by the outermost parts of the keys that are `chosen`.
    fn new(
        whole: &'a Aggregate,
        chosen: &dyn Fn(&Expr) -> bool,
        most_groups: usize,
    ) -> Option<Self> {
        let mut arguments = Vec::new();
        let mut key = |key: &Expr| {
            let key = unaliased(key).clone().transform_down(|node| {
                if !chosen(&node) {
                    return Ok(Transformed::no(node));
                }
                let known = arguments.iter().position(|known| *known == node);
                let column = ident(key_name(&node, known.unwrap_or(arguments.len())));
                arguments.extend(known.is_none().then_some(node));
                Ok(Transformed::new(column, true, TreeNodeRecursion::Jump))
            });
            key.ok().map(|key| key.data)
        };
        let keys = whole.group_expr.iter().map(&mut key).collect::<Option<_>>()?;
        if arguments.is_empty() || !arguments.iter().all(|it| may_group(whole, it)) {
            return None;
        }
        let (mut partials, mut merges) = (Vec::new(), Vec::new());
        for expr in &whole.aggr_expr {
            let Expr::AggregateFunction(call) = unaliased(expr) else { return None };
            let functions = match call.func.name() {
                "min" | "max" => vec![Arc::clone(&call.func)],
                _ if call.params.distinct => return None,
                "sum" | "count" => vec![Arc::clone(&call.func)],
                "avg" => vec![sum_udaf(), count_udaf()],
                _ => return None,
            };
            let merge = functions.into_iter().map(|func| {
                let name = format!("#partial{}", partials.len());
                let merged = match func.name() {
                    "min" | "max" => func.call(vec![ident(&name)]),
                    _ => sum(ident(&name)),
                };
                let partial = AggregateFunction { func, params: call.params.clone() };
                partials.push(Expr::AggregateFunction(partial).alias(&name));
                merged.alias(format!("{name} merged"))
            });
            merges.push(merge.collect());
        }
        let arguments = arguments.into_iter().enumerate();
        let arguments = arguments.map(|(at, it)| it.clone().alias(key_name(&it, at))).collect();
        let first = Aggregate::try_new(Arc::clone(&whole.input), arguments, partials).ok()?;
        Some(Self { whole, first: LogicalPlan::Aggregate(first), keys, merges, most_groups })
    }

    /// The whole aggregate, from a plan that stands for the first step.
    pub fn finish(self, first: LogicalPlan) -> Result<LogicalPlan> {
        let name = |at: usize| format!("#group{at}");
        let mut values = (0..self.keys.len()).map(|at| ident(name(at))).collect_vec();
        for merge in &self.merges {
            let columns = merge.iter().map(|it| ident(it.schema_name().to_string()));
            // Only an average has two parts. Its sum is NULL where its count is 0.
            let divide = |sum, count| sum / cast(count, DataType::Float64);
            values.extend(columns.reduce(divide));
        }
        let keys = self.keys.into_iter().enumerate().map(|(at, key)| key.alias(name(at))).collect();
        let merged = Aggregate::try_new(Arc::new(first), keys, self.merges.concat())?;
        let outputs = values.into_iter().zip(self.whole.schema.iter());
        let outputs = outputs.map(|(value, (qualifier, field))| {
            let value = value.cast_to(field.data_type(), &merged.schema)?;
            Ok(value.alias_qualified(qualifier.cloned(), field.name()))
        });
        let outputs = outputs.collect::<Result<_>>()?;
        Projection::try_new(outputs, Arc::new(LogicalPlan::Aggregate(merged)))
            .map(LogicalPlan::Projection)
    }
}
