//! Facts about the server and the session.

use crate::functions::Function;
use crate::spark::SPARK_VERSION;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("version", 0..=0, |_| {
        let version = format!("{SPARK_VERSION} sparkgres-{}", env!("CARGO_PKG_VERSION"));
        Typed::literal(version, Type::String)
    }),
    Function::scalar("current_user session_user user", 0..=0, |_| {
        let user = ["SPARK_USER", "USER"].into_iter().find_map(|name| std::env::var(name).ok());
        Typed::literal(user.unwrap_or_else(|| "sparkgres".into()), Type::String)
    }),
    Function::scalar("current_catalog", 0..=0, |_| Typed::literal("spark_catalog", Type::String)),
    Function::scalar("current_schema current_database", 0..=0, |call| {
        call.named_as("current_schema");
        Typed::literal("default", Type::String)
    }),
];
