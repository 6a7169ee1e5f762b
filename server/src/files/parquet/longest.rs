//! Finds the longest array in a column chunk before it is decoded. The footer gives only the mean,
//! and the decoder takes a row whole, however long it is.

use std::sync::Arc;

use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::failure;
use super::source::Source;
use crate::error::Result;

/// The most values that one row has in the chunk.
pub fn longest_row(file: &Source, chunk: &ColumnChunkMetaData, rows: usize) -> Result<usize> {
    let bits = i16::BITS - chunk.column_descr().max_rep_level().leading_zeros();
    let mut lengths = Lengths::default();
    file.expect([chunk].into_iter());
    let pages = SerializedPageReader::new(Arc::new(file.clone()), chunk, rows, None);
    for page in pages.map_err(failure)? {
        let page = page.map_err(|error| file.cause(failure(error)))?;
        let levels = match &page {
            // The length of the levels comes first.
            Page::DataPage { buf, rep_level_encoding: Encoding::RLE, .. } => buf.get(4..),
            Page::DataPageV2 { buf, .. } => Some(&buf[..]),
            _ => continue,
        };
        // What is wrong with a page is reported when it is decoded.
        lengths.read(levels.unwrap_or_default(), bits as usize, page.num_values() as usize);
    }
    Ok(lengths.longest)
}

#[derive(Default)]
struct Lengths {
    open: usize,
    longest: usize,
}

impl Lengths {
    /// A value whose repetition level is 0 begins a row.
    fn add(&mut self, begins: bool, times: usize) {
        self.open = if begins && times > 0 { 1 } else { self.open + times };
        self.longest = self.longest.max(self.open);
    }

    /// Levels are in runs, each of one repeated level or of groups of eight that are packed.
    fn read(&mut self, mut bytes: &[u8], bits: usize, mut left: usize) -> Option<()> {
        while left > 0 {
            let last = bytes.iter().take(5).position(|byte| *byte < 0x80)?;
            let head = bytes.split_off(..=last)?.iter();
            let head = head.rfold(0, |n, byte| n << 7 | usize::from(byte & 0x7f));
            let count;
            if head % 2 == 0 {
                count = left.min(head / 2);
                self.add(bytes.split_off(..bits.div_ceil(8))?.iter().all(|it| *it == 0), count);
            } else {
                let packed = bytes.split_off(..bytes.len().min(head / 2 * bits))?;
                let is_clear = |bit: usize| packed[bit / 8] >> (bit % 8) & 1 == 0;
                count = left.min((packed.len() * 8).checked_div(bits)?);
                (0..count).for_each(|at| self.add((at * bits..(at + 1) * bits).all(is_clear), 1));
            }
            left -= count;
        }
        Some(())
    }
}
