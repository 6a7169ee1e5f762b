//! Apache DataSketches in their standard binary forms, which Spark reads and writes too.

mod hll;
mod kll;
mod theta;

use std::borrow::Cow;

use itertools::Itertools;

use super::{Call, Function};
use crate::error::{Error, Result};
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[&[Function]] = &[hll::FUNCTIONS, theta::FUNCTIONS, kll::FUNCTIONS];

/// The base-2 logarithm of a sketch's size, unless the call gives one.
const DEFAULT_LG_K: i32 = 12;

/// Checks the first argument. No cast is made: it would change the hashes.
fn accept(call: &mut Call, types: &[Type]) -> Result<()> {
    let given = call.ty(0);
    match types.iter().any(|ty| ty.sql() == given.sql()) {
        true => Ok(()),
        false if given == Type::Null => call.cast_at(0, &types[0]).map(drop),
        false => {
            let names = types.iter().map(|ty| format!("\"{}\"", ty.sql())).join(" or ");
            Err(call.mismatch(0, &names))
        }
    }
}

/// The bytes that the Java library hashes for a value. It passes over NULL and empty values.
fn hashed<'a>(value: &'a Value, ty: &Type) -> Option<Cow<'a, [u8]>> {
    let bytes: Cow<[u8]> = match value {
        Value::Int(n) => n.to_le_bytes().to_vec().into(),
        Value::Float(x) => crate::spark::value::canonical(*x).to_le_bytes().to_vec().into(),
        Value::Str(text) => text.as_bytes().into(),
        Value::Bytes(bytes) => bytes.into(),
        Value::List(items) => {
            let width = if ty.sql() == "ARRAY<INT>" { 4 } else { 8 };
            let bytes = |item: &Value| item.int().unwrap_or(0).to_le_bytes();
            items.iter().flat_map(|item| bytes(item).into_iter().take(width)).collect()
        }
        _ => return None,
    };
    (!bytes.is_empty()).then_some(bytes)
}

/// For a failure of the library on arguments that are already checked.
fn failed(error: datasketches::error::Error) -> Error {
    Error::internal(format!("A sketch operation failed: {error}"))
}

/// Checks the second argument, a sketch's size, which Spark does not convert.
fn expect_size<'a, 'b>(call: &'a mut Call<'b>) -> Result<&'a mut Call<'b>> {
    super::datetime::require(call, 1, "\"INT\"", |ty| *ty == Type::Int)?;
    call.expect_at(1, &Type::Int)
}
