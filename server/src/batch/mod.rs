//! Sizes batches by the bytes that they hold, so that rows in transit stay small however wide they are.
//!
//! A step cannot know how large an expression's result will be, so it tries. Functions ask for
//! [`room`] before they grow, and a step that is refused tries again with fewer rows (`slices`).
//! Only one row that is too large by itself is an error. Steps that repeat rows know their
//! [`size`] beforehand: `explode` and [`join`].

mod explode;
mod filter;
pub mod join;
pub mod room;
pub mod size;
mod slices;
mod step;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub use self::slices::{by_parts, whole_column};
pub use self::step::{sized, wrapped};

/// No batch needs more rows than this.
pub const ROWS: usize = 8192;

static MEMORY_LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Takes the sizes below from the process's `--memory-limit`.
pub fn fit_to(memory_limit: usize) {
    MEMORY_LIMIT.store(memory_limit, Relaxed);
}

/// A batch of wide rows ends near this size.
pub fn target_bytes() -> usize {
    (MEMORY_LIMIT.load(Relaxed) / 64).clamp(1 << 20, 8 << 20)
}

/// The largest value that may be computed or decoded. Arrow's offsets have 32 bits.
pub fn most_bytes() -> usize {
    (MEMORY_LIMIT.load(Relaxed) / 8).clamp(16 << 20, i32::MAX as usize)
}
