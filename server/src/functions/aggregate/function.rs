//! A DataFusion aggregate made from an accumulator of groups. The resolver has already checked and
//! cast the arguments, so it has no signature: only a name, a result type and a state.

use std::fmt;
use std::hash::{Hash, Hasher};

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result as EngineResult;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};
use parking_lot::Mutex;

use crate::error::Result;
use crate::functions::Call;
use crate::spark::origin::{self, Origin};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};

pub trait Groups: GroupsAccumulator {
    /// The result so far of the only group, which may have no rows yet.
    fn peek(&mut self) -> Result<ArrayRef>;

    fn pick(&self) -> Option<Pick> {
        None
    }
}

/// What an aggregate does whose result is just its first or last value.
#[derive(Clone, Copy)]
pub struct Pick {
    pub last: bool,
    pub skip_nulls: bool,
}

/// `start` sees to DISTINCT itself. `captured` is whatever it holds that the call's name and
/// arguments do not tell.
pub fn aggregate(
    call: &Call,
    captured: impl fmt::Debug,
    ty: Type,
    state: Vec<Type>,
    start: impl Fn() -> Box<dyn Groups> + Send + Sync + 'static,
) -> Typed {
    let mut function = Function {
        // DataFusion's rules know its aggregates by name, so these must not share one.
        name: format!("spark_{}", call.name),
        key: format!("{captured:?}"),
        ty: ty.clone(),
        state,
        signature: Signature::user_defined(Volatility::Immutable),
        start: Box::new(start),
        origin: None,
    };
    function.origin = origin::origin(function.identity());
    Typed::new(AggregateUDF::new_from_impl(function).call(call.exprs()), ty, true)
}

/// `None` also for DataFusion's own aggregates.
pub fn aggregate_origin(function: &AggregateUDF) -> Option<&Origin> {
    own(function)?.origin.as_ref()
}

pub fn pick_of(function: &AggregateUDF) -> Option<Pick> {
    (own(function)?.start)().pick()
}

fn own(function: &AggregateUDF) -> Option<&Function> {
    let function: &dyn std::any::Any = &**function.inner();
    function.downcast_ref()
}

/// The state of each row as a group of its own.
pub fn row_states(
    mut empty: Box<dyn Groups>,
    columns: &[ArrayRef],
    filter: Option<&BooleanArray>,
) -> EngineResult<Vec<ArrayRef>> {
    let groups: Vec<_> = (0..row_count(columns)).collect();
    empty.update_batch(columns, &groups, filter, groups.len())?;
    empty.state(EmitTo::All)
}

fn row_count(columns: &[ArrayRef]) -> usize {
    columns.first().map_or(0, |column| column.len())
}

struct Function {
    name: String,
    key: String,
    ty: Type,
    state: Vec<Type>,
    signature: Signature,
    start: Box<dyn Fn() -> Box<dyn Groups> + Send + Sync>,
    origin: Option<Origin>,
}

impl Function {
    fn identity(&self) -> (&str, &str, &Type, &[Type]) {
        (&self.name, &self.key, &self.ty, &self.state)
    }
}

impl AggregateUDFImpl for Function {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> EngineResult<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> EngineResult<DataType> {
        Ok(self.ty.arrow())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> EngineResult<Vec<FieldRef>> {
        let field = |(at, ty): (usize, &Type)| {
            Field::new(format!("{}[{at}]", args.name), ty.clone(), true).arrow().into()
        };
        Ok(self.state.iter().enumerate().map(field).collect())
    }

    fn accumulator(&self, _: AccumulatorArgs) -> EngineResult<Box<dyn Accumulator>> {
        Ok(Box::new(Single(Mutex::new((self.start)()))))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        _: AccumulatorArgs,
    ) -> EngineResult<Box<dyn GroupsAccumulator>> {
        Ok((self.start)())
    }

    fn default_value(&self, _: &DataType) -> EngineResult<ScalarValue> {
        ScalarValue::try_from_array(&(self.start)().peek()?, 0)
    }
}

/// All rows in one group. The mutex only makes it `Sync`.
struct Single(Mutex<Box<dyn Groups>>);

impl Accumulator for Single {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> EngineResult<()> {
        self.0.get_mut().update_batch(columns, &vec![0; row_count(columns)], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> EngineResult<()> {
        self.0.get_mut().merge_batch(states, &vec![0; row_count(states)], 1)
    }

    fn state(&mut self) -> EngineResult<Vec<ScalarValue>> {
        // The group has to exist even if no row came.
        self.merge_batch(&[])?;
        let states = self.0.get_mut().state(EmitTo::All)?;
        states.iter().map(|state| ScalarValue::try_from_array(state, 0)).collect()
    }

    fn evaluate(&mut self) -> EngineResult<ScalarValue> {
        ScalarValue::try_from_array(&self.0.get_mut().peek()?, 0)
    }

    fn size(&self) -> usize {
        self.0.lock().size()
    }
}

impl fmt::Debug for Single {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Single")
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
