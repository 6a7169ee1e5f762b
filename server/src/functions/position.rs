//! Functions of a row's place in its partition.

use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{ExprFunctionExt, cast, lit};

use super::Function;
use crate::spark::kernel::Kernel;
use crate::spark::position::{FILE_NAME, ROW_BITS, partition_position, position};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("monotonically_increasing_id", 0..=0, |_| Ok(position())),
    Function::scalar("distributed_sequence_id", 0..=1, |_| {
        let number = row_number().order_by(vec![position().expr.sort(true, true)]).build()?;
        Ok(Typed::new(cast(number, Type::Long.arrow()) - lit(1_i64), Type::Long, false))
    }),
    // The resolver puts a column in its place when the rows come from files.
    Function::scalar(FILE_NAME, 0..=0, |_| {
        Ok(Kernel::rows(FILE_NAME, Type::String, |_| Ok("".into())).volatile().call([]))
    }),
    Function::scalar("spark_partition_id", 0..=0, |call| {
        call.named("SPARK_PARTITION_ID()");
        let partition = partition_position().expr / lit(1_i64 << ROW_BITS);
        Ok(Typed::new(cast(partition, Type::Int.arrow()), Type::Int, false))
    }),
];
