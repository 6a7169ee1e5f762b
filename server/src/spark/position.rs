//! Stand-ins for a row's place in its partition, which the resolver replaces with a column.

use datafusion::logical_expr::Expr;

use super::kernel::Kernel;
use super::typed::Typed;
use super::types::Type;
use crate::error::Error;

/// A position holds the row's number in this many low bits, and its partition above them.
pub const ROW_BITS: i64 = 33;

const MARKER: &str = "row_position";
const PARTITION_MARKER: &str = "row_partition";
pub const FILE_NAME: &str = "input_file_name";

/// Stands for the row's position, until the resolver puts a column in its place.
pub fn position() -> Typed {
    marker(MARKER)
}

/// A position of which only the partition is used.
pub fn partition_position() -> Typed {
    marker(PARTITION_MARKER)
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
