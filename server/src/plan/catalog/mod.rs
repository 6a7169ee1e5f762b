//! What a session names and keeps: temporary views and cached frames, with the calls of
//! `spark.catalog` and the SQL statements that manage them.

mod cache;
mod calls;
mod statement;
mod tables;
mod views;

pub use cache::Cache;
pub use tables::Environment;
pub use views::{ViewMap, Views};
