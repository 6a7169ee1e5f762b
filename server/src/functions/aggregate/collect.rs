//! The aggregates that return all of a group's values.

use std::cmp::Ordering;

use itertools::Itertools;

use super::gather::{Row, gather, gather_keyed};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("collect_list array_agg", 1..=1, |call| {
        all(call.named_as("collect_list"), false)
    }),
    Function::aggregate("collect_set", 1..=1, |call| all(call, true)),
    Function::aggregate("listagg string_agg", 1..=2, joined),
];

fn all(call: &mut Call, as_set: bool) -> Result<Typed> {
    if as_set && call.ty(0).contains(&|ty| matches!(ty, Type::Map(..) | Type::Variant)) {
        let detail = "The input of `collect_set` cannot hold a \"MAP\" or a \"VARIANT\".";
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

fn joined(call: &mut Call) -> Result<Typed> {
    call.default(1, Value::Null, Type::Null)?;
    let ty = if call.ty(0) == Type::Binary { Type::Binary } else { Type::String };
    let (keys, value) = (std::mem::take(&mut call.within_group), call.arg(0)?);
    if call.distinct && keys.iter().any(|(key, ..)| key.expr != value.expr) {
        let message = format!("With DISTINCT, `{}` can be ordered only by its value.", call.name);
        return Err(Error::analysis(
            "INVALID_WITHIN_GROUP_EXPRESSION.MISMATCH_WITH_DISTINCT_INPUT",
            message,
        ));
    }
    let spelled = |(key, ascending, nulls_first): &(Typed, bool, bool)| {
        let direction = if *ascending { "ASC" } else { "DESC" };
        format!("{} {direction} NULLS {}", key.name, if *nulls_first { "FIRST" } else { "LAST" })
    };
    let clause = format!(" WITHIN GROUP (ORDER BY {})", keys.iter().map(spelled).join(", "));
    if !keys.is_empty() {
        call.named_as("listagg");
    }
    call.named(call.column_name() + if keys.is_empty() { "" } else { &clause });
    let delimiter = call.expect(std::slice::from_ref(&ty))?.constant(1)?;
    let order = keys.iter().map(|key| (key.1, key.2)).collect_vec();
    call.args.splice(1.., keys.into_iter().map(|(key, ..)| key));
    let key = (delimiter.clone(), order.clone());
    let prune = move |rows: &mut Vec<Row>| {
        rows.retain(|row| !row[0].is_null());
        rows.sort_by(|a, b| {
            let compare =
                |((a, b), (ascending, nulls_first)): ((&Value, &Value), &(bool, bool))| {
                    let forward = if a.is_null() || b.is_null() { nulls_first } else { ascending };
                    if *forward { a.cmp(b) } else { b.cmp(a) }
                };
            let mut results = a.iter().zip(b).skip(1).zip(&order).map(compare);
            results.find(|result| result.is_ne()).unwrap_or(Ordering::Equal)
        });
    };
    Ok(gather_keyed(call, key, ty, prune, move |rows| {
        let (values, text) = (rows.iter().map(|row| &row[0]), delimiter.str().unwrap_or_default());
        let bytes = delimiter.bytes().unwrap_or(text.as_bytes());
        room::check(bytes.len().saturating_mul(rows.len()))?;
        Ok(match rows.first().map(|row| &row[0]) {
            None => Value::Null,
            Some(Value::Str(_)) => values.flat_map(Value::str).join(text).into(),
            _ => values.flat_map(Value::bytes).collect_vec().join(bytes).into(),
        })
    }))
}
