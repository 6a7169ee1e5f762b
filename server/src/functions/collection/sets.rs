//! Arrays as sets. A result keeps the order of first appearance, and NULL counts as a value.

use std::collections::HashSet;

use itertools::Itertools;

use super::{array_at, common_type};
use crate::error::Result;
use crate::functions::operators::require_order;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("array_distinct", 1..=1, |call| {
        let (element, _) = array_at(call, 0)?;
        require_order(call, &element)?;
        call.strict(call.ty(0), |row| Ok(distinct(row[0].list()?)))
    }),
    Function::scalar("array_union", 2..=2, |call| {
        let (element, [left, right]) = two_arrays(call)?;
        call.strict(Type::array(element, left || right), |row| {
            Ok(distinct(row[0].list()?.iter().chain(row[1].list()?)))
        })
    }),
    Function::scalar("array_intersect", 2..=2, |call| select(call, true)),
    Function::scalar("array_except", 2..=2, |call| select(call, false)),
    Function::scalar("arrays_overlap", 2..=2, overlap),
];

fn distinct<'a>(values: impl IntoIterator<Item = &'a Value>) -> Value {
    Value::List(values.into_iter().unique().cloned().collect())
}

/// The common element type, and whether each array may hold a NULL.
fn two_arrays(call: &mut Call) -> Result<(Type, [bool; 2])> {
    let condition = "DATATYPE_MISMATCH.BINARY_ARRAY_DIFF_TYPES";
    let (Type::Array(a, left), Type::Array(b, right)) = (call.ty(0), call.ty(1)) else {
        return Err(call.type_error(condition, "Both inputs should be arrays."));
    };
    let element = common_type(call, &a, &b, condition)?;
    require_order(call, &element)?;
    call.cast_at(0, &Type::array(element.clone(), left))?;
    call.cast_at(1, &Type::array(element.clone(), right))?;
    Ok((element, [left, right]))
}

/// The elements of the first array that are in the second, or those that are not.
fn select(call: &mut Call, shared: bool) -> Result<Typed> {
    let (element, [left, right]) = two_arrays(call)?;
    call.strict(Type::array(element, left && (right || !shared)), move |row| {
        let others: HashSet<_> = row[1].list()?.iter().collect();
        Ok(distinct(row[0].list()?.iter().filter(|value| others.contains(value) == shared)))
    })
}

/// Here a NULL is an unknown value: it may equal any element of the other array.
fn overlap(call: &mut Call) -> Result<Typed> {
    let (_, nulls) = two_arrays(call)?;
    let overlaps = call.strict(Type::Boolean, |row| {
        let (a, b) = (row[0].list()?, row[1].list()?);
        let known: HashSet<_> = a.iter().filter(|value| !value.is_null()).collect();
        let found = b.iter().any(|value| known.contains(value));
        let unknown = !a.is_empty() && !b.is_empty() && a.iter().chain(b).any(Value::is_null);
        Ok((found || !unknown).then_some(found).into())
    });
    Ok(overlaps?.nullable(call.any_nullable() || nulls.contains(&true)))
}
