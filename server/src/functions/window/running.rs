//! The everyday aggregates over frames, in one pass. A frame's result follows from that of the
//! frame before: rows are added as its end moves on, and taken out if that is exact.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, AsArray, Float64Array, Int64Array, PrimitiveArray,
    UInt64Array, make_comparator, new_null_array,
};
use arrow::buffer::NullBuffer;
use arrow::compute::{SortOptions, take};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::logical_expr::AggregateUDF;

use crate::batch::{self, size};
use crate::error::Result;
use crate::functions::aggregate::{Pick, pick_of};

/// Up to this length, frames are computed from their rows, in the order that Spark adds them.
pub const SHORT_FRAME: usize = 64;

type Frames<'a> = &'a [Range<usize>];

/// The result of type `ty` for each frame, if the aggregate is one that is known here.
pub fn compute(
    function: &AggregateUDF,
    ty: &DataType,
    values: &[ArrayRef],
    frames: Frames,
) -> Result<Option<ArrayRef>> {
    let [values] = values else { return Ok(None) };
    let nulls = values.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    let nulls = nulls.as_ref();
    if let Some(pick) = pick_of(function) {
        return picked(values, ends(pick, nulls, frames).collect());
    }
    Ok(Some(match (function.name(), values.data_type()) {
        ("count", _) => Arc::new(Int64Array::from_iter_values(counts(nulls, frames))),
        ("sum", DataType::Int64) => exact_sums::<Int64Type>(values, ty, nulls, frames),
        ("sum", DataType::Decimal128(..)) => {
            exact_sums::<Decimal128Type>(values, ty, nulls, frames)
        }
        (name @ ("sum" | "avg"), DataType::Float64) if suits_adding(frames) => {
            let terms = values.as_primitive::<Float64Type>().values();
            let add = |sum: f64, row: usize| sum + terms[row];
            let sums = adding(frames, nulls, 0.0, add).zip(counts(nulls, frames));
            let is_mean = name == "avg";
            let results = sums.map(|(sum, count)| if is_mean { sum / count as f64 } else { sum });
            Arc::new(Float64Array::new(results.collect(), filled(nulls, frames)))
        }
        (name @ ("min" | "max"), _) => {
            let compare = make_comparator(values, values, SortOptions::default())?;
            let worse = if name == "min" { Ordering::Greater } else { Ordering::Less };
            return picked(values, best(frames, nulls, |a, b| compare(a, b) == worse).collect());
        }
        _ => return Ok(None),
    }))
}

#[inline]
fn is_valid(nulls: Option<&NullBuffer>, row: usize) -> bool {
    nulls.is_none_or(|nulls| nulls.is_valid(row))
}

/// For each frame, the sum of its rows' terms. It may wrap around on the way, and back.
fn sliding<N: ArrowNativeTypeOp>(
    frames: Frames,
    term: impl Fn(usize) -> N,
) -> impl Iterator<Item = N> {
    let (mut sum, mut seen) = (N::ZERO, 0..0);
    frames.iter().map(move |frame| {
        if frame.start >= seen.end {
            (sum, seen) = (N::ZERO, frame.start..frame.start);
        }
        sum = (seen.end..frame.end).fold(sum, |sum, row| sum.add_wrapping(term(row)));
        sum = (seen.start..frame.start).fold(sum, |sum, row| sum.sub_wrapping(term(row)));
        seen = frame.clone();
        sum
    })
}

fn counts(nulls: Option<&NullBuffer>, frames: Frames) -> impl Iterator<Item = i64> {
    sliding(frames, move |row| i64::from(is_valid(nulls, row)))
}

/// Which frames have a value.
fn filled(nulls: Option<&NullBuffer>, frames: Frames) -> Option<NullBuffer> {
    let may_lack = nulls.is_some() || frames.iter().any(Range::is_empty);
    may_lack.then(|| counts(nulls, frames).map(|count| count > 0).collect())
}

fn exact_sums<T: ArrowPrimitiveType>(
    values: &ArrayRef,
    ty: &DataType,
    nulls: Option<&NullBuffer>,
    frames: Frames,
) -> ArrayRef {
    let terms = values.as_primitive::<T>().values();
    let term = |row: usize| if is_valid(nulls, row) { terms[row] } else { T::Native::ZERO };
    let sums = PrimitiveArray::<T>::new(sliding(frames, term).collect(), filled(nulls, frames));
    Arc::new(sums.with_data_type(ty.clone()))
}

/// Whether [`adding`] would seldom start afresh, or only for short frames.
fn suits_adding(frames: Frames) -> bool {
    let lasts = frames.chunk_by(|a, b| a.start == b.start).filter_map(<[_]>::last);
    lasts.map(|frame| frame.len()).sum::<usize>() <= SHORT_FRAME * frames.len()
}

/// Folds each frame's rows in order, and starts afresh whenever a row leaves.
fn adding<S: Copy>(
    frames: Frames,
    nulls: Option<&NullBuffer>,
    empty: S,
    add: impl Fn(S, usize) -> S,
) -> impl Iterator<Item = S> {
    let (mut state, mut seen) = (empty, 0..0);
    frames.iter().map(move |frame| {
        if frame.start != seen.start {
            (state, seen) = (empty, frame.start..frame.start);
        }
        state = (seen.end..frame.end).filter(|row| is_valid(nulls, *row)).fold(state, &add);
        seen.end = frame.end;
        state
    })
}

/// The best row of each frame. The rows that no later one has beaten wait in a queue, best first.
fn best(
    frames: Frames,
    nulls: Option<&NullBuffer>,
    is_worse: impl Fn(usize, usize) -> bool,
) -> impl Iterator<Item = Option<u64>> {
    let (mut queue, mut seen) = (VecDeque::new(), 0);
    frames.iter().map(move |frame| {
        while queue.pop_front_if(|row: &mut usize| *row < frame.start).is_some() {}
        for row in (seen.max(frame.start)..frame.end).filter(|row| is_valid(nulls, *row)) {
            while queue.pop_back_if(|earlier| is_worse(*earlier, row)).is_some() {}
            queue.push_back(row);
        }
        seen = frame.end;
        queue.front().map(|row| *row as u64)
    })
}

/// The first or last row of each frame.
fn ends(
    pick: Pick,
    nulls: Option<&NullBuffer>,
    frames: Frames,
) -> impl Iterator<Item = Option<u64>> {
    let (nulls, mut seen, mut found) = (nulls.filter(|_| pick.skip_nulls), 0, None);
    frames.iter().map(move |frame| {
        let counts = |row: &usize| is_valid(nulls, *row);
        if pick.last {
            found = (seen..frame.end).rfind(counts).or(found);
            seen = frame.end;
        } else {
            found = (seen.max(frame.start)..frame.end).find(counts);
            seen = found.unwrap_or(frame.end);
        }
        found.filter(|row| *row >= frame.start).map(|row| row as u64)
    })
}

/// The values of these rows, unless repeating wide ones would take much memory.
fn picked(values: &ArrayRef, rows: UInt64Array) -> Result<Option<ArrayRef>> {
    if values.is_empty() {
        return Ok(Some(new_null_array(values.data_type(), rows.len())));
    }
    if size::varies(values.data_type()) {
        let bytes = |row: u64| size::of_range(values, row as usize..row as usize + 1);
        let all: usize = rows.iter().flatten().map(bytes).sum();
        if all > (size::of(values) + batch::target_bytes()).min(i32::MAX as usize) {
            return Ok(None);
        }
    }
    Ok(Some(take(values, &rows, None)?))
}
