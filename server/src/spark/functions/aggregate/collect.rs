//! The aggregates that return values as they came: the first, the last, or all of them.

use super::extreme::first_cell;
use super::gather::{Row, gather};
use crate::error::Result;
use crate::spark::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("first first_value any_value", 1..=2, |call| one(call, false)),
    Function::aggregate("last last_value", 1..=2, |call| one(call, true)),
    Function::aggregate("collect_list array_agg", 1..=1, |call| {
        all(call.named_as("collect_list"), false)
    }),
    Function::aggregate("collect_set", 1..=1, |call| all(call, true)),
];

fn one(call: &mut Call, last: bool) -> Result<Typed> {
    let clause = call.ignore_nulls.take();
    let skip_nulls = match call.args.len() {
        1 => false,
        _ => call.constant(1)?.bool().map_err(|_| call.mismatch(1, "\"BOOLEAN\""))?,
    };
    let skip_nulls = skip_nulls || clause == Some(true);
    call.args.truncate(1);
    if clause == Some(true) && call.name != "any_value" {
        call.named_as(if last { "last" } else { "first" });
    }
    let prune = move |rows: &mut Vec<Row>| {
        rows.retain(|row| !(skip_nulls && row[0].is_null()));
        rows.drain(..if last { rows.len().saturating_sub(1) } else { 0 });
        rows.truncate(1);
    };
    Ok(super::gather::gather_keyed(call, skip_nulls, call.ty(0), prune, first_cell))
}

fn all(call: &mut Call, as_set: bool) -> Result<Typed> {
    if as_set && call.ty(0).contains(&|ty| matches!(ty, Type::Map(..))) {
        let detail = "The input of `collect_set` cannot hold a \"MAP\".";
        return Err(call.type_error("DATATYPE_MISMATCH.UNSUPPORTED_INPUT_TYPE", detail));
    }
    let keep_nulls = call.ignore_nulls.take() == Some(false);
    let prune = move |rows: &mut Vec<Row>| {
        rows.retain(|row| keep_nulls || !row[0].is_null());
        if as_set {
            rows.sort();
            rows.dedup();
        }
    };
    let list = |rows: &[Row]| Ok(Value::List(rows.iter().map(|row| row[0].clone()).collect()));
    Ok(gather(call, Type::array(call.ty(0), keep_nulls), prune, list).nullable(false))
}
