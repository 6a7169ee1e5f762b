//! Gathers the rows that a text format parses into batches.

use std::sync::Arc;

use itertools::Itertools;

use crate::batch;
use crate::error::{Error, Result};
use crate::files::{Batches, Wanted};
use crate::spark::record::Malformed;
use crate::spark::value::{Builder, Value};

pub struct Rows {
    columns: Vec<Builder>,
    count: usize,
}

impl Rows {
    pub fn push(&mut self, row: impl IntoIterator<Item = Value>) -> Result<()> {
        self.count += 1;
        Builder::push_row(&mut self.columns, row)
    }

    /// `fill` is given the columns and how many rows they have, adds a row to them, and says
    /// whether it could. If not, the part that it has added is taken back.
    pub fn attempt(&mut self, fill: impl FnOnce(&mut [Builder], usize) -> bool) -> bool {
        let is_filled = fill(&mut self.columns, self.count);
        match is_filled {
            true => self.count += 1,
            false => self.columns.iter_mut().for_each(|column| column.truncate(self.count)),
        }
        is_filled
    }
}

/// `step` adds the rows of one record and returns its length, or `None` when there is no more.
pub fn batches(
    wanted: &Arc<Wanted>,
    mut step: impl FnMut(&mut Rows) -> Result<Option<usize>> + Send + 'static,
) -> Batches {
    let columns = wanted.projected().map(|field| Builder::new(&field.ty)).collect();
    let mut rows = Rows { columns, count: 0 };
    let cells = size_of::<Value>() * wanted.columns.len().max(1);
    let most_rows = (2 * batch::target_bytes() / cells).clamp(1, batch::ROWS);
    let mut next = move || {
        let mut bytes = 0;
        while rows.count < most_rows && bytes < batch::target_bytes() {
            let Some(length) = step(&mut rows)? else { break };
            bytes += if rows.count > 0 { length } else { 0 };
        }
        let columns = rows.columns.iter_mut().map(Builder::finish).try_collect()?;
        Ok((rows.count > 0).then(|| (columns, std::mem::take(&mut rows.count))))
    };
    Box::new(std::iter::from_fn(move || next().transpose()))
}

/// Whether a record is malformed depends on the columns that are read, so one must be.
pub fn check_corrupt_column(wanted: &Wanted, malformed: &Malformed, hint: &str) -> Result<()> {
    match malformed.position(&wanted.fields)? {
        Some(position) if wanted.columns == [position] => Err(Error::analysis(
            "UNSUPPORTED_FEATURE.QUERY_ONLY_CORRUPT_RECORD_COLUMN",
            format!(
                "A query of files cannot use only the column `{}`. Select another column too, or \
                 cache the DataFrame first.{hint}",
                malformed.column
            ),
        )),
        _ => Ok(()),
    }
}
