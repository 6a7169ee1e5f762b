//! A count of the things that are in some state now.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use scopeguard::ScopeGuard;

/// Counts the guards that are alive.
#[derive(Clone, Default)]
pub struct Gauge(Arc<AtomicUsize>);

/// Counts in its [`Gauge`] until it is dropped.
pub type Counted = ScopeGuard<Gauge, fn(Gauge)>;

impl Gauge {
    pub fn enter(&self) -> Counted {
        self.0.fetch_add(1, Ordering::SeqCst);
        scopeguard::guard(self.clone(), |gauge| {
            gauge.0.fetch_sub(1, Ordering::SeqCst);
        })
    }

    pub fn count(&self) -> usize {
        self.0.load(Ordering::SeqCst)
    }

    pub fn any(&self) -> bool {
        self.count() > 0
    }
}
