//! Bounds the planning of one request, and lets an interrupt stop it.
//!
//! A request is planned on one thread, which holds the budget. So DataFusion's rules and the
//! functions that they call can [`check`] it too. On any other thread a check passes.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use cpu_time::ThreadTime;
use tokio_util::sync::CancellationToken;

use crate::error::{Class, Error, Result};

/// The setting that holds the processor time which planning may take.
pub const PLANNING_SECONDS: &str = "spark.sparkgres.planningSeconds";
const MOST_STEPS: usize = 50_000;
/// The columns of all steps together.
const MOST_COLUMNS: usize = 4_000_000;

thread_local! {
    static BUDGET: RefCell<Option<Budget>> = const { RefCell::new(None) };
}

struct Budget {
    cancel: CancellationToken,
    allowed: Duration,
    began: (Instant, ThreadTime),
    /// Processor time that went to other work.
    excused: Duration,
    steps: usize,
    columns: usize,
}

pub fn within<T>(cancel: CancellationToken, allowed: Duration, plan: impl FnOnce() -> T) -> T {
    let (began, excused) = ((Instant::now(), ThreadTime::now()), Duration::ZERO);
    let outer =
        BUDGET.replace(Some(Budget { cancel, allowed, began, excused, steps: 0, columns: 0 }));
    let _restore = scopeguard::guard(outer, |outer| BUDGET.set(outer));
    plan()
}

/// Does work that is not planning, such as running a query whose rows the plan depends on.
pub fn excusing<T>(work: impl FnOnce() -> T) -> T {
    let (budget, began) = (BUDGET.take(), ThreadTime::now());
    let outcome = work();
    BUDGET.set(budget.map(|own| Budget { excused: own.excused + began.elapsed(), ..own }));
    outcome
}

/// Makes a plan that is dropped at once, so that its steps do not add to the request's.
pub fn briefly<T>(plan: impl FnOnce() -> T) -> T {
    let before = BUDGET.with_borrow(|budget| budget.as_ref().map(|own| (own.steps, own.columns)));
    let outcome = plan();
    BUDGET.with_borrow_mut(|budget| {
        if let Some((own, before)) = budget.as_mut().zip(before) {
            (own.steps, own.columns) = before;
        }
    });
    outcome
}

/// Checks the number of nodes in a plan that is resolved.
pub fn check_nodes(nodes: usize) -> Result<()> {
    if nodes > MOST_STEPS { Err(too_large(&format!("{MOST_STEPS} steps"))) } else { check() }
}

pub fn check() -> Result<()> {
    spend(0, 0)
}

/// Counts steps of the plan and their columns, and checks.
pub fn spend(steps: usize, columns: usize) -> Result<()> {
    BUDGET.with_borrow_mut(|budget| {
        let Some(own) = budget else { return Ok(()) };
        (own.steps, own.columns) = (own.steps + steps, own.columns + columns);
        // The wall clock is the cheaper one to read.
        let is_late = own.began.0.elapsed() >= own.allowed
            && own.began.1.elapsed().saturating_sub(own.excused) >= own.allowed;
        match () {
            () if own.cancel.is_cancelled() => Err(cancelled()),
            () if own.steps > MOST_STEPS => Err(too_large(&format!("{MOST_STEPS} steps"))),
            () if own.columns > MOST_COLUMNS => {
                Err(too_large(&format!("{MOST_COLUMNS} columns in all its steps")))
            }
            () if is_late => Err(exceeded(format!(
                "Planning passed its limit of {} s of processor time. Raise {PLANNING_SECONDS}, or \
                 cache a part of the query.",
                own.allowed.as_secs()
            ))),
            () => Ok(()),
        }
    })
}

pub fn cancelled() -> Error {
    Error::new(Class::Spark, "OPERATION_CANCELED", "Operation was canceled.")
}

fn too_large(limit: &str) -> Error {
    exceeded(format!(
        "The plan passes the limit of {limit}. A view, CTE or DataFrame counts each time that it \
         is used. Cache a part of the query, or write it to a table."
    ))
}

fn exceeded(message: String) -> Error {
    Error::new(Class::Spark, "PLANNING_LIMIT_EXCEEDED", message).with_sql_state("54001")
}
