//! The memory of running operators, over all queries.
//!
//! An operator that can spill is refused early, once it is large and the pool is two thirds full.
//! The last third is thus left for operators that cannot spill, and for small queries.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{
    MemoryLimit, MemoryPool, MemoryReservation, human_readable_size,
};

/// For each core, the pool has room for this many small operators. Spilling one would free little.
const SMALL_PER_CORE: usize = 16;
/// A small operator holds this many batches: enough to merge what it has spilled.
const BATCHES_IF_SMALL: usize = 12;

pub fn cores() -> usize {
    crate::threads::cores().max(2)
}

fn small(pool_size: usize) -> usize {
    pool_size / SMALL_PER_CORE / cores()
}

/// The size of the batches that a step which spills should work in.
pub fn batch_bytes(context: &TaskContext) -> usize {
    let size = match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(size) => size,
        _ => usize::MAX,
    };
    (small(size) / BATCHES_IF_SMALL).clamp(16 << 10, 16 << 20)
}

#[derive(Debug)]
pub struct Pool {
    size: usize,
    used: AtomicUsize,
    refusals: AtomicU64,
}

impl Pool {
    pub fn new(size: usize) -> Self {
        Self { size, used: AtomicUsize::new(0), refusals: AtomicU64::new(0) }
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "operators"
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.used.fetch_add(additional, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, shrink: usize) {
        self.used.fetch_sub(shrink, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let (held, consumer) = (reservation.size(), reservation.consumer());
        let is_large = held > 0 && held.saturating_add(additional) > small(self.size);
        let ceiling = match is_large && consumer.can_spill() {
            // The first half of a grouping passes its groups on when it is refused, which costs
            // little. They are no longer counted while they leave, so it must not gather many.
            true if consumer.name().starts_with("PartialHashAggregate") => self.size / 3,
            true => self.size / 3 * 2,
            false => self.size,
        };
        if self.reserved().saturating_add(additional) > self.size / 3 {
            super::allocator::hurry();
        }
        let grown = |used: usize| used.checked_add(additional).filter(|all| *all <= ceiling);
        if additional == 0 || self.used.fetch_update(Relaxed, Relaxed, grown).is_ok() {
            return Ok(());
        }
        self.refusals.fetch_add(1, Relaxed);
        Err(DataFusionError::ResourcesExhausted(format!(
            "{} needs {} more than it has, and {self}. Run it when the server is less busy, or \
             raise the server's --memory-limit.",
            consumer.name(),
            human_readable_size(additional)
        )))
    }

    fn reserved(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.size)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [used, size] = [self.reserved(), self.size].map(human_readable_size);
        write!(f, "running queries hold {used} of their {size}")
    }
}
