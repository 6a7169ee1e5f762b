//! Starting a request again, with what its failure has taught.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{LOCK_NOT_AVAILABLE, Scope};
use crate::error::Error;
use crate::postgres::connection::{is_full, is_refusal};

#[derive(Default)]
pub struct Restarts {
    happened: AtomicBool,
    splits: Choice,
    reads_beside_write: Choice,
}

/// A way of running that only adds speed.
#[derive(Default)]
struct Choice {
    is_suspect: AtomicBool,
    is_given_up: AtomicBool,
}

impl Choice {
    /// Whether it is given up now.
    fn give_up_if_suspect(&self) -> bool {
        self.is_suspect.load(SeqCst) && !self.is_given_up.swap(true, SeqCst)
    }
}

impl Scope {
    /// Gives up the snapshot.
    pub async fn restart(&self) {
        self.restarts.happened.store(true, SeqCst);
        self.finish_reading().await;
    }

    /// Whether the error may come of a choice of ours, which a [`Self::restart`] will not repeat.
    pub fn learns_from(&self, error: &Error) -> bool {
        let Restarts { splits, reads_beside_write, .. } = &self.restarts;
        let is_crowded = error.sql_state() == Some(LOCK_NOT_AVAILABLE) || is_full(error);
        !self.has_sent_commit()
            && (splits.give_up_if_suspect()
                || is_crowded && reads_beside_write.give_up_if_suspect())
    }

    /// Workers keep no order, and lock their tables later, which could restart the query again.
    pub fn suits_workers(&self) -> bool {
        !self.keeps_order_stable() && !self.restarts.happened.load(SeqCst)
    }

    /// Whether a table may be read in page ranges.
    pub(in crate::postgres) fn splits(&self) -> bool {
        !self.keeps_order_stable() && !self.restarts.splits.is_given_up.load(SeqCst)
    }

    /// Takes the error of a statement that read a page range.
    pub(in crate::postgres) fn note_range_failed(&self, error: &Error) {
        self.restarts.splits.is_suspect.fetch_or(is_refusal(error), SeqCst);
    }

    /// Whether reads may run while the write has a transaction on their database.
    pub(super) fn try_reading_beside_write(&self) -> bool {
        let choice = &self.restarts.reads_beside_write;
        choice.is_suspect.store(true, SeqCst);
        !choice.is_given_up.load(SeqCst)
    }
}
