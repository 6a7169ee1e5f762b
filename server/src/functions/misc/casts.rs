//! The casts that are named for their types, and the name of a value's type.

use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("boolean", 1..=1, |call| cast(call, Type::Boolean)),
    Function::scalar("tinyint", 1..=1, |call| cast(call, Type::Byte)),
    Function::scalar("smallint", 1..=1, |call| cast(call, Type::Short)),
    Function::scalar("int", 1..=1, |call| cast(call, Type::Int)),
    Function::scalar("bigint", 1..=1, |call| cast(call, Type::Long)),
    Function::scalar("float", 1..=1, |call| cast(call, Type::Float)),
    Function::scalar("double", 1..=1, |call| cast(call, Type::Double)),
    Function::scalar("decimal", 1..=1, |call| cast(call, Type::Decimal(10, 0))),
    Function::scalar("string", 1..=1, |call| cast(call, Type::String)),
    Function::scalar("binary", 1..=1, |call| cast(call, Type::Binary)),
    Function::scalar("date", 1..=1, |call| cast(call, Type::Date)),
    Function::scalar("time", 1..=1, |call| cast(call, Type::Time(6))),
    Function::scalar("timestamp", 1..=1, |call| cast(call, Type::Timestamp)),
    Function::scalar("typeof", 1..=1, |call| Typed::literal(call.ty(0).to_string(), Type::String)),
];

fn cast(call: &mut Call, ty: Type) -> Result<Typed> {
    call.named(call.arg(0)?.name).cast_at(0, &ty)?.arg(0)
}
