//! Running parts of a query on workers, by way of datafusion-distributed.
//!
//! On the server, `spread` finds the parts of a plan that can be sent, and makes each a `fragment`.
//! When one runs, it reserves connections for the `workers` that answer, its `participants`, and the library
//! divides it into stages. Each `task` of a stage goes through the `codec` and over a `link` to a
//! `worker`, which reads PostgreSQL for the length of a `reservation`.

mod codec;
mod fragment;
mod link;
mod participants;
mod protocol;
mod reservation;
mod spread;
mod task;
mod worker;
mod workers;

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;

pub use self::fragment::Fragment;
pub use self::link::{Dialer, has_own_token, token_variable};
pub use self::spread::spread;
pub use self::worker::Worker;
pub use self::workers::{WorkerName, Workers};

type Plan = Arc<dyn ExecutionPlan>;
