//! Facts about the server and the session.

use crate::spark::functions::Function;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("current_catalog", 0..=0, |_| Typed::literal("spark_catalog", Type::String)),
    Function::scalar("current_schema current_database", 0..=0, |call| {
        call.named_as("current_schema");
        Typed::literal("default", Type::String)
    }),
];
