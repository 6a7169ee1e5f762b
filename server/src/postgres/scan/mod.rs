//! Reading the rows of a statement. Planning a scan settles its `split`; running it is `exec`, whose
//! partitions each have a `reader` that fills a `queue`. A worker is sent a `remote` scan, and its
//! rows come back through a `relay`.

mod attempt;
mod exec;
mod keys;
mod queue;
mod reader;
mod relay;
mod remote;
mod split;
mod summary;

use std::sync::Arc;

pub use self::attempt::{AttemptExec, Fallback, Hazard, Held};
pub use self::exec::ScanExec;
pub use self::keys::Filterable;
pub use self::reader::Scan;
pub use self::relay::relay;
pub use self::remote::{RemoteScan, reserve_for_workers};
pub use self::split::Split;
pub use self::summary::{Summary, Unpushed};
use super::catalog::{self, Divisible, Relation};
use super::options::ReadOptions;
use super::scope::Scope;
use super::sql::{Select, SingleTable};
use crate::error::Result;

/// What all scans of one source share.
pub struct Opened {
    pub scope: Arc<Scope>,
    pub options: ReadOptions,
    pub relation: Relation,
}

impl Opened {
    /// `None` if its text shows that it cannot be read by pages.
    pub fn divisible(&self) -> Option<Divisible> {
        let source = &self.options.source;
        match source.relation_name().filter(|_| self.relation.is_table) {
            Some(name) => Some(Divisible::Table(name)),
            None => SingleTable::parse(&source.to_string()).map(Divisible::Query),
        }
    }

    /// How to split a statement, and its estimated rows. `divisible` is its source, if it reads that
    /// row by row.
    pub async fn divide(
        &self,
        select: &Select,
        divisible: Option<Divisible>,
        threads: usize,
    ) -> Result<(Split, Option<usize>)> {
        let Self { scope, options, .. } = self;
        let most = options.max_connections.unwrap_or(threads.max(2)).min(scope.connection_cap());
        let most = if scope.strategy.allows_page_ranges() { most } else { 1 };
        let mut connection = scope.borrow(options).await?;
        let estimate =
            catalog::estimate(&mut connection, select, divisible.filter(|_| most > 1)).await?;
        let split = estimate.heap.and_then(|heap| Split::pages(heap, most));
        Ok((split.unwrap_or(Split::Whole), estimate.rows))
    }
}
