//! The higher-order functions: those that apply a lambda to the elements of arrays and maps.

mod body;
mod each;
mod fold;
mod sort;
mod zip;

use super::{Call, Function, Lambda};
use crate::error::{Error, Result};
use crate::spark::cast::{Mode, cast};
use crate::spark::coercion::with_names_of;
use crate::spark::types::Type;

pub const FUNCTIONS: &[&[Function]] =
    &[each::FUNCTIONS, fold::FUNCTIONS, sort::FUNCTIONS, zip::FUNCTIONS];

/// Resolves a lambda that must declare at least `least` of the parameters that it is offered.
fn bind(call: &mut Call, index: usize, offered: &[(Type, bool)], least: usize) -> Result<Lambda> {
    let lambda = call.lambda(index, offered, least)?;
    if lambda.parameters.len() < least {
        let message = format!("The lambda of `{}` must have {least} parameters.", call.name);
        let condition = "INVALID_LAMBDA_FUNCTION_CALL.NUM_ARGS_MISMATCH";
        return Err(Error::analysis(condition, message));
    }
    Ok(lambda)
}

/// Checks that a lambda gives the type. Nullability and the names of fields may differ.
fn giving(call: &Call, lambda: Lambda, ty: &Type) -> Result<Lambda> {
    let own = with_names_of(&lambda.body.ty, ty);
    if own != Type::Null && own.arrow() != ty.arrow() {
        let detail = format!("The lambda must give \"{}\", not \"{}\".", ty.sql(), own.sql());
        return Err(call.type_error("DATATYPE_MISMATCH.UNEXPECTED_INPUT_TYPE", &detail));
    }
    let body = cast(lambda.body, &ty.as_nullable(), Mode::Ansi, call.settings)?;
    Ok(Lambda { body, ..lambda })
}
