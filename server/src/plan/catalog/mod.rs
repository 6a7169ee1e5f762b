//! What a session names and keeps: temporary views, cached frames and the tables of named
//! databases, with the calls of `spark.catalog` and the SQL statements that manage them.

mod bound;
mod cache;
mod calls;
mod databases;
mod inventory;
mod listings;
mod rounds;
mod statement;
mod stored;
mod tables;
mod views;

pub use bound::{Bound, Effect};
pub use cache::Cache;
pub use databases::{Namespace, TableName};
pub use inventory::Named;
pub use statement::is_statement_result;
pub use tables::Environment;
pub use views::{ViewMap, Views};
