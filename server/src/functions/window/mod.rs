//! Window functions, and aggregates over window frames.
//!
//! DataFusion ranks rows. Frames are computed here, because its sliding aggregates subtract the
//! rows that leave, which not every aggregate can do and no floating-point one does exactly.

mod frame;
mod framed;
mod running;
mod shift;

use std::sync::Arc;

use datafusion::functions_window::cume_dist::cume_dist_udwf;
use datafusion::functions_window::ntile::ntile_udwf;
use datafusion::functions_window::rank::{dense_rank_udwf, percent_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{Expr, WindowFunctionDefinition, WindowUDF, cast, lit};
pub use frame::{Edge, Frame};
pub use framed::over_frame;

use super::aggregate::gather::{Row, gather_keyed};
use super::{Call, Function, Kind};
use crate::error::Result;
use crate::memory::window_spelling;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[&[Function]] = &[&[
    Function::new(Kind::Window, "row_number", 0..=0, |_| {
        Ok(ranking(row_number_udwf(), Vec::new(), Type::Int))
    }),
    Function::new(Kind::Window, "rank", 0..=0, |call| rank(call, rank_udwf(), Type::Int)),
    Function::new(Kind::Window, "dense_rank", 0..=0, |call| {
        rank(call, dense_rank_udwf(), Type::Int)
    }),
    Function::new(Kind::Window, "percent_rank", 0..=0, |call| {
        rank(call, percent_rank_udwf(), Type::Double)
    }),
    Function::new(Kind::Window, "cume_dist", 0..=0, |_| {
        Ok(ranking(cume_dist_udwf(), Vec::new(), Type::Double))
    }),
    Function::new(Kind::Window, "ntile", 0..=1, |call| {
        let buckets = positive(call.default(0, 1, Type::Int)?, 0)?;
        Ok(ranking(ntile_udwf(), vec![lit(buckets)], Type::Int))
    }),
    Function::new(Kind::Window, "lag lead", 1..=3, shift::shift),
    Function::new(Kind::Window, "nth_value", 2..=3, nth_value),
]];

/// The call as Spark names it, and then its frame. `None` for one of DataFusion's own functions.
pub fn spelling(function: &WindowFunctionDefinition) -> Option<&str> {
    let WindowFunctionDefinition::WindowUDF(function) = function else { return None };
    window_spelling(function)
}

fn ranking(function: Arc<WindowUDF>, args: Vec<Expr>, ty: Type) -> Typed {
    Typed::new(cast(function.call(args), ty.arrow()), ty, false)
}

fn rank(call: &mut Call, function: Arc<WindowUDF>, ty: Type) -> Result<Typed> {
    call.named_as(&call.name.to_uppercase());
    Ok(ranking(function, Vec::new(), ty))
}

fn positive(call: &mut Call, index: usize) -> Result<i64> {
    let number = call.expect_at(index, &Type::Int)?.constant(index)?.int().unwrap_or(0);
    let detail = format!("Parameter {} must be positive.", index + 1);
    (number > 0)
        .then_some(number)
        .ok_or_else(|| call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", &detail))
}

/// An aggregate in all but name: it depends on the frame.
fn nth_value(call: &mut Call) -> Result<Typed> {
    let nth = positive(call, 1)? as usize;
    let skip_nulls = super::aggregate::skips_nulls(call, 2)?;
    let clause = if skip_nulls { " ignore nulls" } else { "" };
    call.named(format!("{}{clause}", call.column_name())).args.truncate(1);
    let prune = move |rows: &mut Vec<Row>| {
        rows.retain(|row| !(skip_nulls && row[0].is_null()));
        rows.truncate(nth);
    };
    let pick = move |rows: &[Row]| Ok(rows.get(nth - 1).map(|row| row[0].clone()).into());
    Ok(gather_keyed(call, (nth, skip_nulls), call.ty(0), prune, pick))
}
