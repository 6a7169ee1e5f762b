//! Functions of a row's place in its partition.

use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, cast, lit};

use super::Function;
use crate::error::Error;
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

/// A position holds the row's number in this many low bits, and its partition above them.
pub const ROW_BITS: i64 = 33;

const MARKER: &str = "row_position";
/// A position of which only the partition is used.
const PARTITION_MARKER: &str = "row_partition";
pub const FILE_NAME: &str = "input_file_name";

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("monotonically_increasing_id", 0..=0, |_| Ok(position())),
    Function::scalar("distributed_sequence_id", 0..=0, |_| {
        let number = row_number().order_by(vec![position().expr.sort(true, true)]).build()?;
        Ok(Typed::new(cast(number, Type::Long.arrow()) - lit(1_i64), Type::Long, false))
    }),
    // The resolver puts a column in its place when the rows come from files.
    Function::scalar(FILE_NAME, 0..=0, |_| {
        Ok(Kernel::rows(FILE_NAME, Type::String, |_| Ok("".into())).volatile().call([]))
    }),
    Function::scalar("spark_partition_id", 0..=0, |call| {
        call.named("SPARK_PARTITION_ID()");
        let partition = marker(PARTITION_MARKER).expr / lit(1_i64 << ROW_BITS);
        Ok(Typed::new(cast(partition, Type::Int.arrow()), Type::Int, false))
    }),
];

/// Stands for the row's position, until the resolver puts a column in its place.
pub fn position() -> Typed {
    marker(MARKER)
}

fn marker(name: &str) -> Typed {
    let misplaced = |_: &_| {
        let message = "A function that differs from row to row cannot be used in this place.";
        Err(Error::analysis("INVALID_NON_DETERMINISTIC_EXPRESSIONS", message))
    };
    Kernel::arrays(name, Type::Long, misplaced).volatile().call([])
}

pub fn is_position(expr: &Expr) -> bool {
    is_row_number(expr)
        || matches!(expr, Expr::ScalarFunction(call) if call.name() == PARTITION_MARKER)
}

/// Whether the expression is a position whose row number counts.
pub fn is_row_number(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == MARKER)
}
