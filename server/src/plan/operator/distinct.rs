//! Turns DISTINCT aggregates into two groupings, which can spill. DataFusion does that only for
//! some with one argument, and otherwise keeps all of a group's values in memory.
//!
//! Each batch is passed on once for each argument, with the argument in a column that those of its
//! type share. The first grouping drops repeated values, and the second aggregates the rest.

use std::sync::Arc;

use arrow::array::{Int32Array, RecordBatch};
use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, ScalarValue, UnnestOptions};
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, Case, Expr, ExprSchemable, Extension, LogicalPlan, LogicalPlanBuilder,
    Projection, ident, lit, when,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use itertools::Itertools;

use super::{Operator, OperatorNode, Partitions, Spell};

/// They take one argument, skip its NULLs, and do not depend on the order of the rows.
const SIMPLE: &[&str] = &["avg", "count", "max", "min", "sum"];
/// The column that says which copy of its batch a row is in.
pub const COPY: &str = "#copy";

/// With `for_workers`, the result has only steps that can be sent, which are a little slower.
pub fn group_distinct_values(plan: LogicalPlan, for_workers: bool) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Aggregate(aggregate) = &node else { return Ok(Transformed::no(node)) };
        let calls: Option<Vec<_>> = aggregate.aggr_expr.iter().map(simple).collect();
        let has_sets = aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)));
        match calls.filter(|calls| !has_sets && calls.iter().any(|call| call.params.distinct)) {
            Some(calls) => rewrite(aggregate, &calls, for_workers).map(Transformed::yes),
            None => Ok(Transformed::no(node)),
        }
    });
    Ok(rewritten?.data)
}

fn simple(expr: &Expr) -> Option<&AggregateFunction> {
    match expr {
        Expr::Alias(alias) => simple(&alias.expr),
        Expr::AggregateFunction(call) => Some(call).filter(|call| {
            SIMPLE.contains(&call.func.name())
                && call.params.args.len() == 1
                && call.params.order_by.is_empty()
        }),
        _ => None,
    }
}

/// The position of the item, which is added if it is new.
fn position<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}

fn rewrite(
    aggregate: &Aggregate,
    calls: &[&AggregateFunction],
    for_workers: bool,
) -> Result<LogicalPlan> {
    let name = |kind: &str, number: usize| format!("#{kind}{number}");
    let over_copy = |function: Arc<AggregateUDF>, column: String, copy: usize| {
        let filter = Some(Box::new(ident(COPY).eq(lit(copy as i32))));
        let call = AggregateFunction::new_udf(
            function,
            vec![ident(column)],
            false,
            filter,
            Vec::new(),
            None,
        );
        Expr::AggregateFunction(call)
    };
    let argument = |call: &AggregateFunction| match &call.params.filter {
        Some(filter) => when(Expr::clone(filter), call.params.args[0].clone()).end(),
        None => Ok(call.params.args[0].clone()),
    };

    // The columns: the keys, and each argument. `values` are the DISTINCT ones.
    let keys = aggregate.group_expr.iter().enumerate();
    let mut columns =
        keys.map(|(n, key)| key.clone().unalias().alias(name("key", n))).collect_vec();
    let mut kept = (0..columns.len()).map(|n| ident(name("key", n))).collect_vec();
    let (keys, mut values, mut types) = (kept.clone(), Vec::new(), Vec::new());
    for call in calls.iter().filter(|call| call.params.distinct) {
        position(&mut values, argument(call)?);
    }
    let mut copies = Vec::new();
    for (n, value) in values.iter().enumerate() {
        let shared = position(&mut types, value.get_type(aggregate.input.schema())?);
        copies.push(Some((name("value", n), name("shared", shared))));
        columns.push(value.clone().alias(name("value", n)));
    }
    let mut first_keys = keys.clone();
    for (n, ty) in types.iter().enumerate() {
        let shared = name("shared", n);
        if for_workers {
            kept.push(value_of_copy(&copies, &shared).alias(&shared));
        } else {
            columns.push(lit(ScalarValue::try_from(ty)?).alias(&shared));
            kept.push(ident(&shared));
        }
        first_keys.push(ident(shared));
    }
    kept.push(ident(COPY));
    first_keys.push(ident(COPY));

    let is_floating = |n: usize| aggregate.schema.field(keys.len() + n).data_type().is_floating();
    let (mut first, mut second) = (Vec::new(), Vec::new());
    for (n, call) in calls.iter().enumerate() {
        let function = call.func.clone();
        let result = if call.params.distinct {
            let copy = position(&mut values, argument(call)?);
            let shared = position(&mut types, values[copy].get_type(aggregate.input.schema())?);
            over_copy(function, name("shared", shared), copy)
        } else {
            // A sum or mean needs a copy whose rows are not divided by any value.
            let (copy, combine) = match function.name() {
                "count" => (0, sum_udaf()),
                "min" | "max" => (0, function.clone()),
                // It has one part. DataFusion's `sum` widens decimals, and its `max` misses -∞.
                _ if is_floating(n) => (position(&mut copies, None), sum_udaf()),
                _ => (position(&mut copies, None), max_udaf()),
            };
            columns.push(argument(call)?.alias(name("argument", n)));
            kept.push(ident(name("argument", n)));
            first.push(over_copy(function, name("argument", n), copy).alias(name("part", n)));
            over_copy(combine, name("part", n), copy)
        };
        second.push(result.alias(name("result", n)));
    }

    let results = calls.iter().enumerate().map(|(n, call)| {
        let result = ident(name("result", n));
        match call.func.name() == "count" && !call.params.distinct {
            true => when(result.clone().is_not_null(), result).otherwise(lit(0_i64)),
            false => Ok(result),
        }
    });
    let outputs = keys.iter().cloned().map(Ok).chain(results).zip(aggregate.schema.iter());
    let outputs = outputs.map(|(output, (table, field))| {
        output.map(|output| output.alias_qualified(table.cloned(), field.name()))
    });
    let outputs = outputs.collect::<Result<_>>()?;

    let project = |exprs, input| Projection::try_new(exprs, input).map(LogicalPlan::Projection);
    let group = |input, keys, calls| {
        Aggregate::try_new(Arc::new(input), keys, calls).map(LogicalPlan::Aggregate)
    };
    let copied = if for_workers {
        let numbers = (0..copies.len() as i32).map(ScalarValue::from).collect_vec();
        let numbers = ScalarValue::List(ScalarValue::new_list_nullable(&numbers, &DataType::Int32));
        columns.push(lit(numbers).alias(COPY));
        let options = UnnestOptions::new().with_preserve_nulls(false);
        LogicalPlanBuilder::from(project(columns, aggregate.input.clone())?)
            .unnest_columns_with_options(vec![Column::new_unqualified(COPY)], options)?
            .build()?
    } else {
        let input = project(columns, aggregate.input.clone())?;
        let node = Arc::new(OperatorNode::new(input, Arc::new(Expand(copies)))?);
        LogicalPlan::Extension(Extension { node })
    };
    let grouped = group(group(project(kept, Arc::new(copied))?, first_keys, first)?, keys, second)?;
    project(outputs, Arc::new(grouped))
}

/// What [`Expand`] puts in a shared column.
fn value_of_copy(copies: &[Option<(String, String)>], shared: &str) -> Expr {
    let branches = (0_i32..).zip(copies).filter_map(|(copy, columns)| {
        let (from, _) = columns.as_ref().filter(|(_, to)| to == shared)?;
        Some((Box::new(ident(COPY).eq(lit(copy))), Box::new(ident(from))))
    });
    Expr::Case(Case::new(None, branches.collect(), None))
}

/// For each copy, the column that it takes its value from and the one that it puts it in.
#[derive(Debug)]
struct Expand(Vec<Option<(String, String)>>);

impl Operator for Expand {
    fn title(&self, _: Spell) -> Option<String> {
        None
    }

    fn added(&self) -> Vec<Field> {
        vec![Field::new(COPY, DataType::Int32, false)]
    }

    fn keeps_order(&self) -> bool {
        false
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, output: SchemaRef) -> Result<Partitions> {
        let place =
            |(from, to): &(String, String)| Ok((output.index_of(from)?, output.index_of(to)?));
        let moves = self.0.iter().map(|names| names.as_ref().map(place).transpose());
        let moves = moves.collect::<Result<Arc<[_]>>>()?;
        Ok(Box::new(move |partition, context| {
            let (moves, schema) = (moves.clone(), output.clone());
            let copies = input.execute(partition, context)?.map_ok(move |batch| {
                let (moves, schema) = (moves.clone(), schema.clone());
                stream::iter((0..moves.len()).map(move |copy| {
                    let mut columns = batch.columns().to_vec();
                    if let Some((from, to)) = moves[copy] {
                        columns[to] = columns[from].clone();
                    }
                    columns.push(Arc::new(Int32Array::from_value(copy as i32, batch.num_rows())));
                    Ok(RecordBatch::try_new(schema.clone(), columns)?)
                }))
            });
            Ok(Box::pin(RecordBatchStreamAdapter::new(output.clone(), copies.try_flatten())))
        }))
    }
}
