//! The memory that expressions may take for one batch.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use arrow::array::{Array, ArrayRef};
use datafusion::execution::memory_pool::human_readable_size;

use super::{most_bytes, size, target_bytes};
use crate::error::{Class, Error, Result};

/// There is always room for this much, and asking for it costs nothing.
const SMALL: usize = 256 << 10;
/// A smaller result is not worth counting.
const COUNTED: usize = 1 << 10;

thread_local! {
    static ATTEMPT: RefCell<Option<Attempt>> = const { RefCell::new(None) };
}

/// One try at computing some rows.
#[derive(Default)]
struct Attempt {
    /// The most for one result, and for all that are alive together.
    each: usize,
    all: usize,
    results: Vec<(Weak<dyn Array>, usize)>,
    held: usize,
    peak: usize,
    refusal: Option<Error>,
}

pub enum Outcome<T> {
    /// With about the most bytes that it held at once.
    Done(Result<T>, usize),
    Refused(Error),
}

/// Runs `compute`, which has little room for several rows and all there is for one. A refusal
/// counts even if a function such as `try_cast` has swallowed the error.
pub fn attempt<T>(rows: usize, compute: impl FnOnce() -> Result<T>) -> Outcome<T> {
    match rows {
        0 | 1 => within(most_bytes(), 3 * most_bytes(), compute),
        _ => within(4 * target_bytes(), 4 * target_bytes(), compute),
    }
}

/// Runs work that cannot take fewer rows, unless a step around it can. It has the room of one
/// value beyond the size of its `input`.
pub fn once<T>(input: impl FnOnce() -> usize, compute: impl FnOnce() -> Result<T>) -> Result<T> {
    if ATTEMPT.with_borrow(Option::is_some) {
        return compute();
    }
    match within((most_bytes() + input()).min(i32::MAX as usize), usize::MAX, compute) {
        Outcome::Done(result, _) => result,
        Outcome::Refused(error) => Err(error),
    }
}

fn within<T>(each: usize, all: usize, compute: impl FnOnce() -> Result<T>) -> Outcome<T> {
    /// Ends the attempt even after a panic.
    struct Outer(Option<Attempt>);
    impl Drop for Outer {
        fn drop(&mut self) {
            ATTEMPT.set(self.0.take());
        }
    }
    let _outer = Outer(ATTEMPT.replace(Some(Attempt { each, all, ..Attempt::default() })));
    let result = compute();
    let Attempt { refusal, peak, .. } = ATTEMPT.take().unwrap_or_default();
    refusal.map_or(Outcome::Done(result, peak), Outcome::Refused)
}

/// Asks whether a result may grow to this size, before the memory is taken.
#[inline]
pub fn check(bytes: usize) -> Result<()> {
    if bytes <= SMALL { Ok(()) } else { check_large(bytes) }
}

fn check_large(bytes: usize) -> Result<()> {
    let most = ATTEMPT.with_borrow_mut(|attempt| {
        let attempt = attempt.as_mut()?;
        attempt.peak = attempt.peak.max(bytes);
        Some(attempt.each)
    });
    if bytes <= most.unwrap_or_else(most_bytes) { Ok(()) } else { Err(refuse(too_large(bytes))) }
}

/// Counts a result for as long as it lives.
pub fn hold(result: &ArrayRef) -> Result<()> {
    let bytes = if size::varies(result.data_type()) { size::of(result) } else { 0 };
    if bytes < COUNTED {
        return Ok(());
    }
    check(bytes)?;
    let excess = ATTEMPT.with_borrow_mut(|attempt| {
        let attempt = attempt.as_mut()?;
        attempt.results.push((Arc::downgrade(result), bytes));
        attempt.held += bytes;
        if attempt.held > attempt.peak.max(target_bytes()) || attempt.held > attempt.all {
            attempt.results.retain(|(result, _)| result.strong_count() > 0);
            attempt.held = attempt.results.iter().map(|(_, bytes)| bytes).sum();
            attempt.peak = attempt.peak.max(attempt.held);
        }
        (attempt.held > attempt.all).then_some(attempt.held)
    });
    excess.map_or(Ok(()), |held| Err(refuse(too_large(held))))
}

/// Marks an error as one that fewer rows may avoid.
pub fn refuse(error: Error) -> Error {
    ATTEMPT.with_borrow_mut(|attempt| {
        if let Some(attempt) = attempt {
            attempt.refusal.get_or_insert_with(|| error.clone());
        }
    });
    error
}

pub fn too_large(bytes: usize) -> Error {
    let remedy = match most_bytes() < i32::MAX as usize {
        true => "raise the server's --memory-limit",
        false => "divide it among several rows; no --memory-limit allows more",
    };
    let [bytes, most] = [bytes, most_bytes()].map(human_readable_size);
    let message = format!(
        "A value needs {bytes} or more, and the limit for one is {most}. Make it smaller, or \
         {remedy}."
    );
    Error::new(Class::Spark, "UNABLE_TO_ACQUIRE_MEMORY", message)
}
