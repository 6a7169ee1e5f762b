//! Making a task yield after some milliseconds of work.
//!
//! Tokio lets a task take 128 steps before it must yield, and for DataFusion a step is a whole
//! batch. So a task whose steps are slow has most of that budget spent for it in advance.

use std::any::Any;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use datafusion::common::runtime::{JoinSetTracer, set_join_set_tracer};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::coop;

use crate::meter;

const TOKIO_STEPS: usize = 128;
const FEWEST_STEPS: usize = 2;
const SLICE: Duration = Duration::from_millis(50);

pub async fn sliced<T>(work: impl Future<Output = T>) -> T {
    let (mut work, mut steps) = (pin!(work), 2 * FEWEST_STEPS);
    poll_fn(|context| {
        for _ in steps..TOKIO_STEPS {
            if let Poll::Ready(step) = coop::poll_proceed(context) {
                step.made_progress();
            }
        }
        let started = Instant::now();
        let outcome = work.as_mut().poll(context);
        steps = match (started.elapsed() > SLICE, coop::has_budget_remaining()) {
            (true, _) => steps / 4,
            (false, false) => steps * 2,
            // Nested streams each need a step before any can move, and give it back if none does.
            (false, true) => steps + 1,
        }
        .clamp(FEWEST_STEPS, TOKIO_STEPS);
        outcome
    })
    .await
}

pub(super) fn apply_to_datafusion() {
    // It fails only if it has been done already.
    let _ = set_join_set_tracer(&Slicer);
}

/// Also gives each of DataFusion's tasks the meter of the step that starts it.
struct Slicer;

type Output = Box<dyn Any + Send>;
type Block = Box<dyn FnOnce() -> Output + Send>;

impl JoinSetTracer for Slicer {
    fn trace_future(&self, task: BoxFuture<'static, Output>) -> BoxFuture<'static, Output> {
        meter::inherit(sliced(task)).boxed()
    }

    fn trace_block(&self, block: Block) -> Block {
        Box::new(meter::inherit_blocking(block))
    }
}
