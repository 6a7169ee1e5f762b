//! The operators of SQL and of PySpark's `Column`.

mod arithmetic;
mod bitwise;
mod comparison;
mod datetime;
pub mod decimal;
mod interval;
mod logic;
mod numeric;
mod pairwise;
mod zeros;

pub use comparison::require_order;
pub use datetime::{add as add_to_instant, overflow as datetime_overflow};
pub use pairwise::on_integers;
pub use zeros::one_zero;

use super::{Call, Function};
use crate::error::{Error, Result};

pub const FUNCTIONS: &[&[Function]] =
    &[arithmetic::FUNCTIONS, comparison::FUNCTIONS, logic::FUNCTIONS, bitwise::FUNCTIONS];

/// Names the column `(left symbol right)`.
fn name_infix(call: &mut Call, symbol: &str) -> Result<()> {
    call.named(format!("({} {symbol} {})", call.arg(0)?.name, call.arg(1)?.name));
    Ok(())
}

/// The operands are of types that the operator does not take; `expected` says which it does.
fn wrong_operands(call: &Call, expected: &str) -> Error {
    let (left, right) = (call.ty(0).sql(), call.ty(1).sql());
    if left == right {
        let detail = format!("The operator requires the input type {expected}, not \"{left}\".");
        return call.type_error("DATATYPE_MISMATCH.BINARY_OP_WRONG_TYPE", &detail);
    }
    let detail = format!("The operands have incompatible types (\"{left}\" and \"{right}\").");
    call.type_error("DATATYPE_MISMATCH.BINARY_OP_DIFF_TYPES", &detail)
}

/// Casts both operands to their common type, if they have one.
fn unify_operands(call: &mut Call) -> Result<()> {
    if let Some(ty) = crate::spark::coercion::wider(&call.ty(0), &call.ty(1), call.settings) {
        call.cast_at(0, &ty)?.cast_at(1, &ty)?;
    }
    Ok(())
}
