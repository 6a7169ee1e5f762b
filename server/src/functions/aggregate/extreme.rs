//! The least and greatest values, the rows that hold them, and the logical aggregates.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{Float64Type, Int64Type};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};

use super::gather::{Row, gather};
use crate::error::Result;
use crate::functions::operators::require_order;
use crate::functions::{Call, Function};
use crate::spark::cast::{Mode, cast};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("min", 1..=1, |call| extreme(call, End::Least)),
    Function::aggregate("max", 1..=1, |call| extreme(call, End::Greatest)),
    Function::aggregate("min_by", 2..=3, |call| extreme_by(call, End::Least)),
    Function::aggregate("max_by", 2..=3, |call| extreme_by(call, End::Greatest)),
    Function::aggregate("bool_and every", 1..=1, |call| {
        extreme(call.expect(&[Type::Boolean])?, End::Least)
    }),
    Function::aggregate("bool_or some any", 1..=1, |call| {
        extreme(call.expect(&[Type::Boolean])?, End::Greatest)
    }),
];

/// The most rows that `min_by` and `max_by` return.
const MOST_ROWS: i64 = 100_000;

#[derive(Clone, Copy, PartialEq)]
enum End {
    Least,
    Greatest,
}

fn extreme(call: &mut Call, end: End) -> Result<Typed> {
    let ty = call.ty(0);
    require_order(call, &ty)?;
    if ty.is_nested() || ty == Type::Null {
        return Ok(gather(call, ty, move |rows| keep_best(rows, 0, end, 1), first_cell));
    }
    let function = if end == End::Least { min_udaf() } else { max_udaf() };
    if !ty.is_floating() {
        return call.aggregate(function, ty);
    }
    // DataFusion's grouped extremes mishandle NaN and the infinities, so floats go in as integers.
    let to_key = Kernel::arrays("float_key", Type::Long, |args| {
        let key = |x: f64| flip(if x.is_nan() { f64::NAN } else { x }.to_bits() as i64);
        Ok(Arc::new(args[0].as_primitive::<Float64Type>().unary::<_, Int64Type>(key)))
    });
    let from_key = Kernel::arrays("float_of_key", Type::Double, |args| {
        let float = |key: i64| f64::from_bits(flip(key) as u64);
        Ok(Arc::new(args[0].as_primitive::<Int64Type>().unary::<_, Float64Type>(float)))
    });
    let keys = to_key.call([call.cast_at(0, &Type::Double)?.arg(0)?]);
    let best = from_key.call([Typed::new(function.call(vec![keys.expr]), Type::Long, true)]);
    cast(best, &ty, Mode::Ansi, call.settings)
}

/// Between a float's bits and an integer that sorts as the float does, in either direction.
fn flip(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

fn extreme_by(call: &mut Call, end: End) -> Result<Typed> {
    require_order(call, &call.ty(1))?;
    if call.args.len() == 2 {
        return Ok(gather(call, call.ty(0), move |rows| keep_best(rows, 1, end, 1), first_cell));
    }
    let count = call.expect_at(2, &Type::Int)?.constant(2)?.int().unwrap_or(0);
    if !(1..=MOST_ROWS).contains(&count) {
        let detail = format!("The number of rows must be between 1 and {MOST_ROWS}.");
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", &detail));
    }
    let prune = move |rows: &mut Vec<Row>| keep_best(rows, 1, end, count as usize);
    Ok(gather(call, Type::array(call.ty(0), true), prune, |rows| {
        let values = rows.iter().rev().map(|row| row[0].clone());
        Ok((!rows.is_empty()).then(|| Value::List(values.collect())).into())
    }))
}

/// Keeps the rows with the best keys, the very best last. Of equal keys, the later row is better.
fn keep_best(rows: &mut Vec<Row>, key: usize, end: End, count: usize) {
    rows.retain(|row| !row[key].is_null());
    rows.sort_by(|a, b| if end == End::Least { b[key].cmp(&a[key]) } else { a[key].cmp(&b[key]) });
    rows.drain(..rows.len().saturating_sub(count));
}

fn first_cell(rows: &[Row]) -> Result<Value> {
    Ok(rows.first().map(|row| row[0].clone()).into())
}
