//! Counting rows and values.

use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::{Expr, lit, when};

use crate::error::Result;
use crate::spark::functions::{Call, Function, MANY};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::{Value, canonical};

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
    let has_zeros = call.distinct && call.ty(0).contains(&Type::is_floating);
    if call.args.len() == 1 && !has_zeros {
        return Ok(counted(call.arg(0)?.expr));
    }
    let field = |(at, arg): (usize, &Typed)| Field::new(at.to_string(), arg.ty.clone(), true);
    let ty = Type::record(call.args.iter().enumerate().map(field));
    let pack = |row: &[Value]| Ok(Value::Struct(row.iter().map(one_zero).collect()));
    Ok(counted(call.run(Kernel::strict("counted_row", ty, pack)).expr))
}

/// -0.0 and 0.0 are one value to Spark, and two to Arrow.
fn one_zero(value: &Value) -> Value {
    match value {
        Value::Float(float) => canonical(*float).into(),
        Value::List(items) => Value::List(items.iter().map(one_zero).collect()),
        Value::Struct(cells) => Value::Struct(cells.iter().map(one_zero).collect()),
        other => other.clone(),
    }
}
