//! Which optimizations a query may use. One that may have made it fail is given up, and the query
//! starts again without it.

use parking_lot::Mutex;

use super::LOCK_NOT_AVAILABLE;
use crate::error::Error;
use crate::postgres::connection::{is_full, is_refusal};

#[derive(Default)]
pub struct Strategy(Mutex<Choices>);

#[derive(Default)]
struct Choices {
    order: RowOrder,
    attempt: Attempt,
    page_ranges: Optimization,
    reads_beside_write: Optimization,
}

#[derive(Default, PartialEq, Eq)]
enum RowOrder {
    #[default]
    Any,
    Stable,
}

#[derive(Default, PartialEq, Eq)]
enum Attempt {
    #[default]
    First,
    Restarted,
}

/// A way of running that only adds speed.
#[derive(Default, PartialEq, Eq)]
enum Optimization {
    #[default]
    Trusted,
    Suspect,
    GivenUp,
}

impl Optimization {
    fn suspect(&mut self) {
        if *self == Self::Trusted {
            *self = Self::Suspect;
        }
    }

    /// Whether it is given up now.
    fn give_up_if_suspect(&mut self) -> bool {
        let is_suspect = *self == Self::Suspect;
        if is_suspect {
            *self = Self::GivenUp;
        }
        is_suspect
    }
}

impl Strategy {
    /// Makes scans give their rows in the same order each time, for a query that numbers them.
    pub fn keep_order_stable(&self) {
        self.0.lock().order = RowOrder::Stable;
    }

    pub(super) fn keeps_order_stable(&self) -> bool {
        self.0.lock().order == RowOrder::Stable
    }

    /// Workers keep no order, and lock their tables later, which could restart the query again.
    pub fn allows_workers(&self) -> bool {
        let choices = self.0.lock();
        choices.order == RowOrder::Any && choices.attempt == Attempt::First
    }

    pub(in crate::postgres) fn allows_page_ranges(&self) -> bool {
        let choices = self.0.lock();
        choices.order == RowOrder::Any && choices.page_ranges != Optimization::GivenUp
    }

    /// Takes the error of a statement that read a page range.
    pub(in crate::postgres) fn note_range_failed(&self, error: &Error) {
        if is_refusal(error) {
            self.0.lock().page_ranges.suspect();
        }
    }

    /// Whether reads may run while the write has a transaction on their database.
    pub(super) fn try_reading_beside_write(&self) -> bool {
        let choice = &mut self.0.lock().reads_beside_write;
        choice.suspect();
        *choice != Optimization::GivenUp
    }

    pub(super) fn note_restart(&self) {
        self.0.lock().attempt = Attempt::Restarted;
    }

    /// Whether an optimization that may have caused the error is given up now.
    pub(super) fn give_up_suspect(&self, error: &Error) -> bool {
        let is_crowded = error.sql_state() == Some(LOCK_NOT_AVAILABLE) || is_full(error);
        let mut choices = self.0.lock();
        choices.page_ranges.give_up_if_suspect()
            || is_crowded && choices.reads_beside_write.give_up_if_suspect()
    }
}
