//! `grouping` and `grouping_id`: which keys a row's grouping set leaves out.

use datafusion::logical_expr::{Expr, cast, lit};

use super::{Call, Function, MANY};
use crate::error::{Error, Result};
use crate::spark::kernel::Kernel;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("grouping", 1..=1, |call| marker(call, Type::Byte)),
    Function::scalar("grouping_id", 0..=MANY, |call| {
        let is_narrow = call.settings.switches.has(Switch::IntegerGroupingId);
        marker(call, if is_narrow { Type::Int } else { Type::Long })
    }),
];

const MARKER: &str = "grouping";

fn misplaced() -> Error {
    let message = "grouping()/grouping_id() can only be used with GroupingSets/Cube/Rollup.";
    Error::analysis("UNSUPPORTED_GROUPING_EXPRESSION", message)
}

fn marker(call: &Call, ty: Type) -> Result<Typed> {
    let kernel = Kernel::arrays(MARKER, ty, |_| Err(misplaced())).volatile();
    Ok(kernel.call(call.args.clone()).nullable(false))
}

/// If the expression is one of these functions, computes it from the row's set id. The id has a bit
/// for each key that is left out, with the last key's lowest.
pub fn resolve(expr: &Expr, keys: &[Typed], set_id: Option<Expr>) -> Result<Option<Expr>> {
    let is_marker = matches!(expr, Expr::ScalarFunction(call) if call.name() == MARKER);
    let Some((kernel, args)) = Kernel::of(expr).filter(|_| is_marker) else { return Ok(None) };
    let set_id = set_id.ok_or_else(misplaced)?;
    let mut bits = lit(0_i64);
    for arg in
        if args.is_empty() { keys.iter().map(|k| &k.expr).collect() } else { Vec::from_iter(args) }
    {
        let Some(bit) = keys.iter().rev().position(|key| key.expr == *arg) else {
            let message = "The arguments of grouping() and grouping_id() must be grouping columns.";
            return Err(Error::analysis("GROUPING_COLUMN_MISMATCH", message));
        };
        bits = bits * lit(2_i64) + ((set_id.clone() >> lit(bit as i64)) & lit(1_i64));
    }
    Ok(Some(cast(bits, kernel.result_type().arrow())))
}
