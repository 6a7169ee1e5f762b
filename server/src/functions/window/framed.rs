//! Any aggregate over any frame.
//!
//! The everyday ones are [`running`]. For the others, frames that all start at the first row share
//! one accumulator. Other frames are computed as the groups of a grouped aggregation: short ones
//! from their rows, and long ones from the states of the few aligned blocks that tile them. Rows and
//! blocks are always taken in order.

use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray, UInt64Array};
use arrow::compute::{concat, filter, interleave, take, take_arrays};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, EmitTo, Expr, GroupsAccumulator};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{GroupsAccumulatorAdapter, PhysicalExpr};
use itertools::Itertools;

use super::frame::Frame;
use super::running::{self, SHORT_FRAME};
use crate::batch::{self, room, size};
use crate::error::Result;
use crate::memory::WindowTask;

/// Frames are computed this many at a time.
const FRAMES_AT_ONCE: usize = 1024;

/// The window function for an aggregate. `keys` are the columns that the frame's edges read.
pub fn over_frame(
    aggregate: &AggregateFunction,
    frame: Frame,
    keys: &[Expr],
    spelled: &str,
) -> Expr {
    let (args, condition) = (&aggregate.params.args, aggregate.params.filter.as_deref());
    let task = Framed {
        function: aggregate.func.clone(),
        arity: args.len(),
        filtered: condition.is_some(),
        frame,
        prepared: Prepared::default(),
    };
    task.call(args.iter().chain(condition).chain(keys).cloned().collect(), spelled)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Framed {
    function: Arc<AggregateUDF>,
    arity: usize,
    filtered: bool,
    frame: Frame,
    prepared: Prepared,
}

/// The aggregate made ready for its arguments' types, once for all partitions.
#[derive(Debug, Default)]
struct Prepared(OnceLock<Arc<AggregateFunctionExpr>>);

impl WindowTask for Framed {
    fn name(&self) -> &str {
        "over_frame"
    }

    fn result_type(&self, args: &[FieldRef]) -> Result<DataType> {
        Ok(self.function.return_field(&args[..self.arity])?.data_type().clone())
    }

    fn compute(&self, args: &[ArrayRef], partitions: &[Range<usize>]) -> Result<ArrayRef> {
        let (values, rest) = args.split_at(self.arity);
        let (condition, keys) = rest.split_at(usize::from(self.filtered));
        let (mut values, mut frames) = (values.to_vec(), self.frame.ranges(keys, partitions)?);
        if let [condition] = condition {
            let condition = condition.as_boolean();
            values = values.iter().map(|column| filter(column, condition)).try_collect()?;
            let mut kept_before = vec![0];
            kept_before.extend(condition.iter().scan(0, |kept, keep| {
                *kept += usize::from(keep == Some(true));
                Some(*kept)
            }));
            frames.iter_mut().for_each(|f| *f = kept_before[f.start]..kept_before[f.end]);
        }
        let aggregate = self.prepare(&values)?;
        let ty = aggregate.field().data_type().clone();
        if let Some(results) = running::compute(&self.function, &ty, &values, &frames)? {
            return Ok(results);
        }
        let each = |rows: &Range<usize>| {
            let frames = &frames[rows.clone()];
            let start = frames.first().map_or(0, |frame| frame.start);
            let length = frames.last().map_or(0, |frame| frame.end - start);
            let values = values.iter().map(|column| column.slice(start, length)).collect_vec();
            let frames = frames.iter().map(|frame| frame.start - start..frame.end - start);
            room::once(|| size::of_all(&values), || of_partition(aggregate, &values, frames))
        };
        let parts: Vec<_> = partitions.iter().map(each).try_collect()?;
        Ok(concat(&parts.iter().map(|part| &**part).collect_vec())?)
    }
}

fn of_partition(
    aggregate: &Arc<AggregateFunctionExpr>,
    values: &[ArrayRef],
    frames: impl Iterator<Item = Range<usize>>,
) -> Result<ArrayRef> {
    let (repeats, frames): (Vec<_>, Vec<_>) = frames.dedup_with_count().unzip();
    let results = match frames.iter().all(|frame| frame.start == 0) {
        true => accumulate(aggregate, values, &frames)?,
        false => slide(aggregate, values, &frames)?,
    };
    if repeats.iter().all(|count| *count == 1) {
        return Ok(results);
    }
    if size::varies(results.data_type()) {
        let bytes = |(at, n): (usize, &usize)| size::of_range(&results, at..at + 1) * n;
        room::check(repeats.iter().enumerate().map(bytes).sum())?;
    }
    let spread = repeats.into_iter().zip(0..).flat_map(|(n, at)| std::iter::repeat_n(at, n));
    Ok(take(&results, &UInt64Array::from_iter_values(spread), None)?)
}

impl Framed {
    fn prepare(&self, values: &[ArrayRef]) -> Result<&Arc<AggregateFunctionExpr>> {
        if let Some(prepared) = self.prepared.0.get() {
            return Ok(prepared);
        }
        let field = |column: &ArrayRef| Field::new("value", column.data_type().clone(), true);
        let column = |at| Arc::new(Column::new("value", at)) as Arc<dyn PhysicalExpr>;
        let built =
            AggregateExprBuilder::new(self.function.clone(), (0..self.arity).map(column).collect())
                .schema(Arc::new(Schema::new(values.iter().map(field).collect_vec())))
                .alias(self.name())
                .build()?;
        Ok(self.prepared.0.get_or_init(|| Arc::new(built)))
    }
}

fn accumulate(
    aggregate: &AggregateFunctionExpr,
    values: &[ArrayRef],
    frames: &[Range<usize>],
) -> Result<ArrayRef> {
    let (mut accumulator, mut seen) = (aggregate.create_accumulator()?, 0);
    let mut bytes = 0;
    let mut extend = |frame: &Range<usize>| -> Result<ScalarValue> {
        if frame.end > seen {
            let more = values.iter().map(|column| column.slice(seen, frame.end - seen));
            accumulator.update_batch(&more.collect_vec())?;
            seen = frame.end;
        }
        let result = accumulator.evaluate()?;
        bytes += size::of_scalar(&result);
        room::check(bytes).map(|()| result)
    };
    in_chunks(frames, FRAMES_AT_ONCE, |frames| {
        let results: Vec<_> = frames.iter().map(&mut extend).try_collect()?;
        Ok(ScalarValue::iter_to_array(results)?)
    })
}

fn in_chunks(
    frames: &[Range<usize>],
    at_once: usize,
    mut compute: impl FnMut(&[Range<usize>]) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    batch::by_parts(frames.len(), at_once, |start, length| compute(&frames[start..start + length]))
}

fn grouped(aggregate: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn GroupsAccumulator>> {
    if aggregate.groups_accumulator_supported() {
        return Ok(aggregate.create_groups_accumulator()?);
    }
    let aggregate = aggregate.clone();
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || aggregate.create_accumulator())))
}

fn slide(
    aggregate: &Arc<AggregateFunctionExpr>,
    values: &[ArrayRef],
    frames: &[Range<usize>],
) -> Result<ArrayRef> {
    let longest = frames.iter().map(Range::len).max().unwrap_or(0);
    let levels =
        if longest > SHORT_FRAME { block_states(aggregate, values, longest)? } else { Vec::new() };
    // Each frame has a copy of its rows, or of states that may hold them all.
    let holds_rows = |level: &Vec<ArrayRef>| level.iter().any(|it| size::varies(it.data_type()));
    let copied = if levels.first().is_none_or(holds_rows) { longest } else { 0 };
    let row = size::of_all(values) / values.first().map_or(1, |column| column.len().max(1));
    let at_once = (batch::target_bytes() / (copied * row).max(1)).min(FRAMES_AT_ONCE);
    let filled = frames.iter().filter(|frame| !frame.is_empty()).cloned().collect_vec();
    let compute = |frames: &[Range<usize>]| {
        let mut accumulator = grouped(aggregate)?;
        let numbered = frames.iter().cloned().enumerate();
        if let Some(first_level) = levels.first() {
            let (groups, blocks): (Vec<_>, Vec<_>) =
                numbered.flat_map(|(group, f)| tiles(f).map(move |block| (group, block))).unzip();
            let part = |part: usize| {
                interleave(&levels.iter().map(|level| level[part].as_ref()).collect_vec(), &blocks)
            };
            let states: Vec<_> = (0..first_level.len()).map(part).try_collect()?;
            accumulator.merge_batch(&states, &groups, frames.len())?;
        } else {
            let (groups, rows): (Vec<_>, Vec<_>) =
                numbered.flat_map(|(group, f)| f.map(move |row| (group, row as u64))).unzip();
            let values = take_arrays(values, &UInt64Array::from(rows), None)?;
            accumulator.update_batch(&values, &groups, None, frames.len())?;
        }
        Ok(accumulator.evaluate(EmitTo::All)?)
    };
    if filled.len() == frames.len() {
        return in_chunks(frames, at_once, compute);
    }
    // DataFusion's grouped aggregates take it that every group has a row.
    let nothing = aggregate.create_accumulator()?.evaluate()?.to_array()?;
    let results =
        if filled.is_empty() { nothing.clone() } else { in_chunks(&filled, at_once, compute)? };
    let mut next = 0..;
    let source = |frame: &Range<usize>| match frame.is_empty() {
        true => (0, 0),
        false => (1, next.next().unwrap_or(0)),
    };
    Ok(interleave(&[&nothing, &results], &frames.iter().map(source).collect_vec())?)
}

/// At each level `n`, the aggregate's state for each block of 2ⁿ rows.
fn block_states(
    aggregate: &Arc<AggregateFunctionExpr>,
    values: &[ArrayRef],
    longest: usize,
) -> Result<Vec<Vec<ArrayRef>>> {
    let rows = values.first().map_or(0, |column| column.len());
    let level = |level: u32| {
        let mut accumulator = grouped(aggregate)?;
        let blocks = (0..rows).map(|row| row >> level).collect_vec();
        accumulator.update_batch(values, &blocks, None, rows.div_ceil(1 << level))?;
        Ok(accumulator.state(EmitTo::All)?)
    };
    (0..=longest.ilog2()).map(level).collect()
}

/// The level and number of each of the largest blocks that fill a frame.
fn tiles(mut rest: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
    std::iter::from_fn(move || {
        let level = rest.start.trailing_zeros().min(rest.len().checked_ilog2()?) as usize;
        let block = rest.start >> level;
        rest.start += 1 << level;
        Some((level, block))
    })
}

impl PartialEq for Prepared {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Prepared {}

impl Hash for Prepared {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
