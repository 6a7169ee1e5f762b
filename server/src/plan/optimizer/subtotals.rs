//! Aggregates in two steps: subtotals of finer groups, and then their totals.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::sum::{sum, sum_udaf};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, cast, ident};

use crate::spark::closure::fingerprint;

#[derive(Default)]
pub struct Subtotals {
    /// The aggregates of the first step, and of the second.
    pub first: Vec<Expr>,
    pub second: Vec<Expr>,
    /// What was asked for, from the columns of the second step.
    pub results: Vec<Expr>,
}

impl Subtotals {
    /// `None` unless every total would be the same to the last digit. Each call comes with the id
    /// of its column. Every group of the second step must have a row.
    pub fn of<'a>(
        calls: impl IntoIterator<Item = (&'a str, &'a Expr)>,
        input: &DFSchema,
    ) -> Result<Option<Self>> {
        let mut own = Self::default();
        for (id, expr) in calls {
            let Some(call) = combinable(expr, input) else { return Ok(None) };
            let mut total = |func: Arc<AggregateUDF>| {
                let [part, whole] = ["#subtotal", "#total"]
                    .map(|it| format!("{it}-{}.{}", own.first.len(), fingerprint(&ident(id))));
                let combined = match func.name() {
                    "min" | "max" => func.call(vec![ident(&part)]),
                    _ => sum(ident(&part)),
                };
                let params = call.params.clone();
                own.first
                    .push(Expr::AggregateFunction(AggregateFunction { func, params }).alias(part));
                own.second.push(combined.alias(&whole));
                ident(whole)
            };
            let result = match call.func.name() {
                "avg" => total(sum_udaf()) / cast(total(count_udaf()), DataType::Float64),
                _ => cast(total(Arc::clone(&call.func)), expr.get_type(input)?),
            };
            own.results.push(result);
        }
        Ok(Some(own))
    }
}

fn combinable<'a>(expr: &'a Expr, input: &DFSchema) -> Option<&'a AggregateFunction> {
    let call = match expr {
        Expr::Alias(alias) => return combinable(&alias.expr, input),
        Expr::AggregateFunction(call) if !call.params.distinct && !expr.is_volatile() => call,
        _ => return None,
    };
    let ([arg], []) = (&call.params.args[..], &call.params.order_by[..]) else { return None };
    let is_narrow = |it: &Expr| {
        matches!(it.get_type(input), Ok(DataType::Int8 | DataType::Int16 | DataType::Int32))
    };
    let is_whole = matches!(arg, Expr::Cast(own) if is_narrow(&own.expr));
    let combines = match call.func.name() {
        "count" | "min" | "max" => true,
        "sum" => is_whole || arg.get_type(input).is_ok_and(|ty| !ty.is_floating()),
        "avg" => is_whole,
        _ => false,
    };
    let is_known = expr.column_refs().into_iter().all(|column| input.has_column(column));
    (combines && is_known).then_some(call)
}
