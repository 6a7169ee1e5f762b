//! An aggregate defined by one group's state, for what DataFusion's own aggregates cannot compute
//! as Spark does. It works with DISTINCT and over any window frame.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray};
use datafusion::error::Result as EngineResult;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};

use super::function::aggregate;
use crate::error::Result;
use crate::functions::Call;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::{self, RowCursor, Value};

/// The state of one group. Each group starts as a clone of an empty one.
pub trait Fold: Clone + Send + Sync + 'static {
    fn add(&mut self, row: &[Value]) -> Result<()>;

    /// Takes in the state that a later part of the group has saved.
    fn merge(&mut self, saved: &Value) -> Result<()>;

    /// The state is not used afterwards.
    fn save(&mut self) -> Value;

    /// More rows may be added afterwards.
    fn finish(&mut self) -> Result<Value>;

    /// An estimate of the bytes that it owns.
    fn heap_size(&self) -> usize {
        0
    }
}

/// Folds the call's arguments into a `ty`. The state is saved as a `saved`, and `captured` is
/// whatever `empty` holds that the call's name and arguments do not tell.
pub fn fold<F: Fold>(
    call: &Call,
    captured: impl std::fmt::Debug,
    ty: Type,
    saved: Type,
    empty: F,
) -> Typed {
    let rows = rows_type(call);
    let types = Arc::new([ty.clone(), saved.clone()]);
    let distinct_types = Arc::new([ty.clone(), rows.clone()]);
    let saved = if call.distinct { rows } else { saved };
    // DataFusion may drop DISTINCT by grouping first, but the state's type is settled here.
    let distinct = call.distinct;
    aggregate(call, (captured, distinct), ty, vec![saved], move || match distinct {
        true => {
            let empty = Distinct { seen: HashSet::new(), rows: Vec::new(), empty: empty.clone() };
            Groups::boxed(empty, &distinct_types)
        }
        false => Groups::boxed(empty.clone(), &types),
    })
}

/// An array of structs of the call's arguments.
pub fn rows_type(call: &Call) -> Type {
    let field = |(at, arg): (usize, &Typed)| Field::new(at.to_string(), arg.ty.clone(), true);
    Type::array(Type::record(call.args.iter().enumerate().map(field)), true)
}

/// Keeps each row once, in the order they came.
#[derive(Clone)]
struct Distinct<F> {
    seen: HashSet<Vec<Value>>,
    rows: Vec<Value>,
    empty: F,
}

impl<F: Fold> Fold for Distinct<F> {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        if !self.seen.contains(row) {
            self.seen.insert(row.to_vec());
            self.rows.push(Value::Struct(row.to_vec()));
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        saved.list()?.iter().try_for_each(|row| self.add(row.fields()?))
    }

    fn save(&mut self) -> Value {
        Value::List(std::mem::take(&mut self.rows))
    }

    fn finish(&mut self) -> Result<Value> {
        let mut state = self.empty.clone();
        self.rows.iter().try_for_each(|row| state.add(row.fields()?))?;
        state.finish()
    }

    fn heap_size(&self) -> usize {
        self.rows.len() * 4 * size_of::<Value>()
    }
}

struct Groups<F> {
    empty: F,
    groups: Vec<F>,
    /// Of the result, and of the saved state.
    types: Arc<[Type; 2]>,
    heap_size: usize,
}

impl<F: Fold> Groups<F> {
    fn boxed(empty: F, types: &Arc<[Type; 2]>) -> Box<dyn super::function::Groups> {
        Box::new(Self { empty, groups: Vec::new(), types: types.clone(), heap_size: 0 })
    }

    fn change(&mut self, group: usize, change: impl FnOnce(&mut F) -> Result<()>) -> Result<()> {
        let state = &mut self.groups[group];
        self.heap_size = self.heap_size.saturating_sub(state.heap_size());
        change(state)?;
        self.heap_size += state.heap_size();
        Ok(())
    }

    fn emit(&mut self, which: EmitTo) -> Vec<F> {
        let emitted = which.take_needed(&mut self.groups);
        self.heap_size = self.heap_size.saturating_sub(emitted.iter().map(F::heap_size).sum());
        emitted
    }
}

impl<F: Fold> super::function::Groups for Groups<F> {
    fn peek(&mut self) -> Result<ArrayRef> {
        let result = self.groups.first_mut().unwrap_or(&mut self.empty.clone()).finish()?;
        value::build(&self.types[0], [&result])
    }
}

impl<F: Fold> GroupsAccumulator for Groups<F> {
    fn update_batch(
        &mut self,
        columns: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> EngineResult<()> {
        self.groups.resize_with(count, || self.empty.clone());
        let mut rows = RowCursor::new(columns);
        for (row, group) in groups.iter().enumerate() {
            if filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row)) {
                self.change(*group, |state| state.add(rows.read(row)?))?;
            }
        }
        Ok(())
    }

    fn merge_batch(
        &mut self,
        saved: &[ArrayRef],
        groups: &[usize],
        count: usize,
    ) -> EngineResult<()> {
        self.groups.resize_with(count, || self.empty.clone());
        for (row, group) in groups.iter().enumerate() {
            self.change(*group, |state| state.merge(&Value::read(&saved[0], row)?))?;
        }
        Ok(())
    }

    fn state(&mut self, which: EmitTo) -> EngineResult<Vec<ArrayRef>> {
        let saved: Vec<_> = self.emit(which).into_iter().map(|mut state| state.save()).collect();
        Ok(vec![value::build(&self.types[1], &saved)?])
    }

    fn evaluate(&mut self, which: EmitTo) -> EngineResult<ArrayRef> {
        let results = self.emit(which).into_iter().map(|mut state| state.finish());
        Ok(value::build(&self.types[0], &results.collect::<Result<Vec<_>>>()?)?)
    }

    fn convert_to_state(
        &self,
        columns: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> EngineResult<Vec<ArrayRef>> {
        super::function::row_states(Self::boxed(self.empty.clone(), &self.types), columns, filter)
    }

    fn size(&self) -> usize {
        self.groups.capacity() * size_of::<F>() + self.heap_size
    }
}
