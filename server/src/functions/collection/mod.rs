//! The functions of arrays, maps and structs.

pub mod construct;
pub mod elements;
mod grow;
pub mod map;
mod order;
mod reshape;
mod search;
mod sequence;
mod sets;

use super::datetime::require;
use super::{Call, Function};
use crate::error::Result;
use crate::spark::coercion;
use crate::spark::settings::Settings;
use crate::spark::types::Type;

pub const FUNCTIONS: &[&[Function]] = &[
    construct::FUNCTIONS,
    grow::FUNCTIONS,
    map::FUNCTIONS,
    order::FUNCTIONS,
    reshape::FUNCTIONS,
    search::FUNCTIONS,
    sequence::FUNCTIONS,
    sets::FUNCTIONS,
];

/// The element type of an argument that must be an array, and whether an element may be NULL.
pub fn array_at(call: &mut Call, index: usize) -> Result<(Type, bool)> {
    match call.ty(index) {
        Type::Array(element, nullable) => Ok(((*element).clone(), nullable)),
        Type::Null => array_at(call.cast_at(index, &Type::array(Type::Null, true))?, index),
        _ => Err(call.mismatch(index, "\"ARRAY\"")),
    }
}

/// Casts an index or count, which may not be of a wider type than INT.
fn int_at(call: &mut Call, index: usize) -> Result<()> {
    require(call, index, "\"INT\"", |ty| ty.is_integral() && *ty != Type::Long)?;
    call.cast_at(index, &Type::Int).map(drop)
}

/// The type in which elements of two types meet. In either mode, strings meet only strings.
pub fn common_type(call: &Call, a: &Type, b: &Type, condition: &'static str) -> Result<Type> {
    let has = |ty: &Type, wanted: Type| ty.contains(&|inner| *inner == wanted);
    let mixes =
        has(a, Type::String) != has(b, Type::String) && !has(a, Type::Null) && !has(b, Type::Null);
    let common = coercion::wider(a, b, &Settings { ansi: false, ..*call.settings });
    common.filter(|_| !mixes).ok_or_else(|| {
        let detail = format!("\"{}\" and \"{}\" should be the same type.", a.sql(), b.sql());
        call.type_error(condition, &detail)
    })
}

/// Casts the first argument, an array, and a value that could be its element to agree. Gives the
/// element type, and whether one of the array's elements may be NULL.
fn array_and_element(call: &mut Call, value_at: usize) -> Result<(Type, bool)> {
    let (element, nullable) = array_at(call, 0)?;
    let condition = "DATATYPE_MISMATCH.ARRAY_FUNCTION_DIFF_TYPES";
    let element = common_type(call, &element, &call.ty(value_at), condition)?;
    call.cast_at(0, &Type::array(element.clone(), nullable))?.cast_at(value_at, &element)?;
    Ok((element, nullable))
}
