//! Counting rows and values.

use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::{Expr, lit, when};

use crate::error::Result;
use crate::functions::{Call, Function, MANY, one_zero};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("count", 1..=MANY, count_values),
    Function::aggregate("count_if", 1..=1, |call| {
        let test = call.expect(&[Type::Boolean])?.arg(0)?.expr;
        Ok(counted(when(test, lit(1)).end()?))
    }),
];

/// How many of the expression's values are not NULL.
pub fn counted(expr: Expr) -> Typed {
    Typed::new(count(expr), Type::Long, false)
}

/// A row counts when none of the arguments is NULL.
fn count_values(call: &mut Call) -> Result<Typed> {
    if call.distinct {
        call.args = call.args.iter().cloned().map(one_zero).collect();
    }
    if call.args.len() == 1 {
        return Ok(counted(call.arg(0)?.expr));
    }
    let field = |(at, arg): (usize, &Typed)| Field::new(at.to_string(), arg.ty.clone(), true);
    let ty = Type::record(call.args.iter().enumerate().map(field));
    let pack = |row: &[Value]| Ok(Value::Struct(row.to_vec()));
    Ok(counted(call.run(Kernel::strict("counted_row", ty, pack)).expr))
}
