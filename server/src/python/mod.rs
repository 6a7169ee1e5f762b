//! Clients' Python code, run in processes that exchange Arrow with the server.
//!
//! The first function starts a `parent` process, which imports PySpark and forks a `process` for
//! each connection. A session has a `pool` of those, and its `artifacts`. A [`Task`] is one function
//! with its types, and a [`Run`] is that function at work in one process. The Python side is
//! `python/sparkgres/_worker/`, whose `sources` are part of the binary.

mod artifacts;
mod parent;
mod pool;
mod process;
mod run;
mod sources;
mod task;

pub use self::artifacts::Artifacts;
pub use self::parent::Python;
pub use self::pool::Pool;
pub use self::run::Run;
pub use self::sources::command;
pub use self::task::{Input, Task};
