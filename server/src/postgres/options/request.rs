//! A read as the user asked for it, before its options are parsed.

use std::collections::BTreeMap;

use crate::spark::types::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Jdbc,
    Postgres,
}

/// What the user gave to `spark.read`.
pub struct ReadRequest {
    pub format: Format,
    pub options: BTreeMap<String, String>,
    pub predicates: Vec<String>,
    /// The struct given to `.schema()`.
    pub schema: Option<Type>,
}
