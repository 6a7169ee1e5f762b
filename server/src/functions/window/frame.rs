//! Which rows of a sorted partition are in each row's frame.

use std::ops::Range;

use arrow::array::{ArrayRef, make_comparator};
use arrow::compute::{SortOptions, partition};

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Edge {
    Unbounded,
    /// So many rows after the current one.
    Rows(i64),
    /// The rows that tie with the current one. It reads this many columns: the sort keys.
    Peers(usize),
    /// It reads two columns: the sort key, and the key at which each row's frame starts or ends.
    Key(SortOptions),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub start: Edge,
    pub end: Edge,
}

impl Frame {
    /// `columns` are those that the start reads, and then those that the end reads.
    pub fn ranges(self, columns: &[ArrayRef], rows: usize) -> Result<Vec<Range<usize>>> {
        let (for_start, for_end) = columns
            .split_at_checked(self.start.width())
            .ok_or_else(|| Error::internal("A window frame lacks its keys."))?;
        let starts = self.start.places(for_start, rows, false)?;
        let ends = self.end.places(for_end, rows, true)?;
        Ok(starts.into_iter().zip(ends).map(|(start, end)| start..end.max(start)).collect())
    }
}

impl Edge {
    fn width(self) -> usize {
        match self {
            Self::Unbounded | Self::Rows(_) => 0,
            Self::Peers(keys) => keys,
            Self::Key(_) => 2,
        }
    }

    /// For each row, the first row in its frame, or the first one past it.
    fn places(self, columns: &[ArrayRef], rows: usize, past: bool) -> Result<Vec<usize>> {
        Ok(match self {
            Self::Unbounded => vec![if past { rows } else { 0 }; rows],
            Self::Rows(offset) => {
                let place =
                    |row: i64| (row + offset + i64::from(past)).clamp(0, rows as i64) as usize;
                (0..rows as i64).map(place).collect()
            }
            Self::Peers(_) => {
                let edge = |peers: Range<usize>| {
                    std::iter::repeat_n(if past { peers.end } else { peers.start }, peers.len())
                };
                partition(columns)?.ranges().into_iter().flat_map(edge).collect()
            }
            Self::Key(order) => {
                let (compare, mut place) = (make_comparator(&columns[0], &columns[1], order)?, 0);
                let advance = |row| {
                    let passes = |at| compare(at, row).is_lt() || past && compare(at, row).is_eq();
                    place = (place..rows).find(|at| !passes(*at)).unwrap_or(rows);
                    place
                };
                (0..rows).map(advance).collect()
            }
        })
    }
}
