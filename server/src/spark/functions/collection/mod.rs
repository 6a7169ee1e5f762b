//! The functions of arrays, maps and structs.

pub mod construct;
pub mod elements;
pub mod map;

use super::{Call, Function};
use crate::error::Result;
use crate::spark::types::Type;

pub const FUNCTIONS: &[&[Function]] = &[construct::FUNCTIONS, map::FUNCTIONS];

/// The element type of an argument that must be an array, and whether an element may be NULL.
pub fn array_at(call: &mut Call, index: usize) -> Result<(Type, bool)> {
    match call.ty(index) {
        Type::Array(element, nullable) => Ok(((*element).clone(), nullable)),
        _ => Err(call.mismatch(index, "\"ARRAY\"")),
    }
}
