//! Gathers the rows that a text format parses into batches.

use std::sync::Arc;

use itertools::Itertools;

use crate::batch;
use crate::error::{Error, Result};
use crate::files::{Batches, Wanted};
use crate::spark::record::Malformed;
use crate::spark::value::{self, Value};

pub struct Rows {
    columns: Vec<Vec<Value>>,
    count: usize,
}

impl Rows {
    pub fn push(&mut self, row: impl IntoIterator<Item = Value>) {
        self.columns.iter_mut().zip(row).for_each(|(column, cell)| column.push(cell));
        self.count += 1;
    }
}

/// `step` adds the rows of one record and returns its length, or `None` when there is no more.
pub fn batches(
    wanted: &Arc<Wanted>,
    mut step: impl FnMut(&mut Rows) -> Result<Option<usize>> + Send + 'static,
) -> Batches {
    let wanted = wanted.clone();
    let mut rows = Rows { columns: vec![Vec::new(); wanted.columns.len()], count: 0 };
    let cells = size_of::<Value>() * wanted.columns.len().max(1);
    let most_rows = (2 * batch::target_bytes() / cells).clamp(1, batch::ROWS);
    let mut next = move || {
        let mut bytes = 0;
        while rows.count < most_rows && bytes < batch::target_bytes() {
            let Some(length) = step(&mut rows)? else { break };
            bytes += if rows.count > 0 { length } else { 0 };
        }
        let columns = wanted.projected().zip(&rows.columns);
        let columns = columns.map(|(field, cells)| value::build(&field.ty, cells)).try_collect()?;
        rows.columns.iter_mut().for_each(Vec::clear);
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
