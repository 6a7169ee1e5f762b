//! Which rows of sorted partitions are in each row's frame.

use std::cmp::Ordering;
use std::ops::Range;

use arrow::array::{ArrayRef, make_comparator};
use arrow::compute::{SortOptions, partition};
use itertools::Itertools;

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
    /// `columns` are those that the start reads, and then those that the end reads. Neither edge
    /// ever moves back.
    pub fn ranges(
        self,
        columns: &[ArrayRef],
        partitions: &[Range<usize>],
    ) -> Result<Vec<Range<usize>>> {
        let (for_start, for_end) = columns
            .split_at_checked(self.start.width())
            .ok_or_else(|| Error::internal("A window frame lacks its keys."))?;
        let starts = self.start.places(for_start, partitions, false)?;
        let ends = self.end.places(for_end, partitions, true)?;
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
    fn places(
        self,
        columns: &[ArrayRef],
        partitions: &[Range<usize>],
        past: bool,
    ) -> Result<Vec<usize>> {
        let mut places = Vec::with_capacity(partitions.last().map_or(0, |rows| rows.end));
        let edge = |rows: &Range<usize>| {
            std::iter::repeat_n(if past { rows.end } else { rows.start }, rows.len())
        };
        match self {
            Self::Unbounded => partitions.iter().for_each(|rows| places.extend(edge(rows))),
            Self::Rows(offset) => {
                for rows in partitions {
                    let (start, end) = (rows.start as i64, rows.end as i64);
                    let place = |row: i64| (row + offset + i64::from(past)).clamp(start, end);
                    places.extend((start..end).map(|row| place(row) as usize));
                }
            }
            Self::Peers(_) => {
                let changes = partition(columns)?.ranges().into_iter().map(|peers| peers.end);
                let mut start = 0;
                for end in changes.merge(partitions.iter().map(|rows| rows.end)) {
                    places.extend(edge(&(std::mem::replace(&mut start, end)..end)));
                }
            }
            Self::Key(order) => {
                let compare = make_comparator(&columns[0], &columns[1], order)?;
                for rows in partitions {
                    let mut place = rows.start;
                    places.extend(rows.clone().map(|row| {
                        let passes = |order: Ordering| order.is_lt() || past && order.is_eq();
                        let found = (place..rows.end).find(|at| !passes(compare(*at, row)));
                        place = found.unwrap_or(rows.end);
                        place
                    }));
                }
            }
        }
        Ok(places)
    }
}
