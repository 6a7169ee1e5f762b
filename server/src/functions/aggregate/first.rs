//! `first` and `last`. A group's value stays in Arrow's form, so that millions of groups cost
//! little more than the values themselves.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt32Array, new_null_array};
use arrow::compute::{interleave, take};
use arrow::datatypes::DataType;
use datafusion::error::Result as EngineResult;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use itertools::Itertools;

use super::function::{Groups, Pick, aggregate, row_states};
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("first first_value any_value", 1..=2, |call| one(call, false)),
    Function::aggregate("last last_value", 1..=2, |call| one(call, true)),
];

/// Takes `IGNORE NULLS`, or the flag at `index` that means the same.
pub fn skips_nulls(call: &mut Call, index: usize) -> Result<bool> {
    let flag = call.args.len() > index
        && call.constant(index)?.bool().map_err(|_| call.mismatch(index, "\"BOOLEAN\""))?;
    call.args.truncate(index);
    Ok(call.ignore_nulls.take() == Some(true) || flag)
}

fn one(call: &mut Call, last: bool) -> Result<Typed> {
    let renamed = call.ignore_nulls == Some(true) && call.name != "any_value";
    let (skip_nulls, ty) = (skips_nulls(call, 1)?, call.ty(0));
    if renamed {
        call.named_as(if last { "last" } else { "first" });
    }
    let (state, arrow) = (vec![ty.clone(), Type::Boolean], ty.arrow());
    Ok(aggregate(call, skip_nulls, ty, state, move || Chosen::boxed(&arrow, last, skip_nulls)))
}

/// A chunk, and a row in it.
type Place = (u32, u32);

/// The first chunk holds one NULL, for the groups that have no value.
const NOWHERE: Place = (0, 0);

struct Chosen {
    last: bool,
    skip_nulls: bool,
    places: Vec<Place>,
    chunks: Vec<ArrayRef>,
    /// The rows and bytes in the chunks, those of values since replaced included.
    rows: usize,
    bytes: usize,
}

impl Chosen {
    fn boxed(ty: &DataType, last: bool, skip_nulls: bool) -> Box<dyn Groups> {
        let chunks = vec![new_null_array(ty, 1)];
        Box::new(Self { last, skip_nulls, places: Vec::new(), chunks, rows: 0, bytes: 0 })
    }

    fn choose(
        &mut self,
        values: &ArrayRef,
        groups: &[usize],
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        let nulls = values.logical_nulls().filter(|_| self.skip_nulls);
        let (chunk, mut taken) = (self.chunks.len() as u32, Vec::new());
        for (row, group) in groups.iter().enumerate() {
            let place = &mut self.places[*group];
            let wanted = (self.last || *place == NOWHERE)
                && filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row))
                && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            if wanted && place.0 == chunk {
                taken[place.1 as usize] = row as u32;
            } else if wanted {
                *place = (chunk, taken.len() as u32);
                taken.push(row as u32);
            }
        }
        if !taken.is_empty() {
            self.store(take(values, &UInt32Array::from(taken), None)?);
        }
        if self.rows > 2 * self.places.len() {
            self.compact()?;
        }
        Ok(())
    }

    fn store(&mut self, chunk: ArrayRef) {
        self.rows += chunk.len();
        self.bytes += chunk.get_array_memory_size();
        self.chunks.push(chunk);
    }

    fn values(&self, places: &[Place]) -> Result<ArrayRef> {
        let places = places.iter().map(|(chunk, row)| (*chunk as usize, *row as usize));
        Ok(interleave(&self.chunks.iter().map(AsRef::as_ref).collect_vec(), &places.collect_vec())?)
    }

    /// Drops the values that no group refers to.
    fn compact(&mut self) -> Result<()> {
        let live = self.values(&self.places)?;
        self.chunks.truncate(1);
        (self.rows, self.bytes) = (0, 0);
        self.store(live);
        for (place, row) in self.places.iter_mut().zip(0..).filter(|(place, _)| **place != NOWHERE)
        {
            *place = (1, row);
        }
        Ok(())
    }
}

impl Groups for Chosen {
    fn pick(&self) -> Option<Pick> {
        Some(Pick { last: self.last, skip_nulls: self.skip_nulls })
    }

    fn peek(&mut self) -> Result<ArrayRef> {
        let (chunk, row) = self.places.first().copied().unwrap_or(NOWHERE);
        Ok(self.chunks[chunk as usize].slice(row as usize, 1))
    }
}

impl GroupsAccumulator for Chosen {
    fn update_batch(
        &mut self,
        columns: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> EngineResult<()> {
        self.places.resize(count, NOWHERE);
        Ok(columns.first().map_or(Ok(()), |values| self.choose(values, groups, filter))?)
    }

    fn merge_batch(
        &mut self,
        state: &[ArrayRef],
        groups: &[usize],
        count: usize,
    ) -> EngineResult<()> {
        self.update_batch(state, groups, state.get(1).map(|chosen| chosen.as_boolean()), count)
    }

    fn state(&mut self, which: EmitTo) -> EngineResult<Vec<ArrayRef>> {
        let places = which.take_needed(&mut self.places);
        let values = self.values(&places)?;
        if self.rows > 2 * self.places.len() {
            self.compact()?;
        }
        let chosen = BooleanArray::from(places.iter().map(|place| *place != NOWHERE).collect_vec());
        Ok(vec![values, Arc::new(chosen)])
    }

    fn evaluate(&mut self, which: EmitTo) -> EngineResult<ArrayRef> {
        Ok(self.state(which)?.swap_remove(0))
    }

    fn convert_to_state(
        &self,
        columns: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> EngineResult<Vec<ArrayRef>> {
        let empty = Self::boxed(self.chunks[0].data_type(), self.last, self.skip_nulls);
        row_states(empty, columns, filter)
    }

    fn size(&self) -> usize {
        self.places.capacity() * size_of::<Place>() + self.bytes
    }
}
