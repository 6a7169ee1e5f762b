//! The aggregates that return all of a group's values.

use super::gather::{Row, gather};
use crate::error::Result;
use crate::spark::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("collect_list array_agg", 1..=1, |call| {
        all(call.named_as("collect_list"), false)
    }),
    Function::aggregate("collect_set", 1..=1, |call| all(call, true)),
];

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
