//! An aggregate defined by two closures over the rows of a group, for what DataFusion's own
//! aggregates cannot compute as Spark does. It works with DISTINCT and over any window frame.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result as EngineResult;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};
use itertools::Itertools;

use crate::error::Result;
use crate::spark::functions::Call;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

/// The arguments' values in one row.
pub type Row = Vec<Value>;

/// `prune` drops the rows that can no longer affect the result. It runs from time to time, and
/// always just before `finish`. Rows stay in the order they came, unless it reorders them.
pub fn gather(
    call: &Call,
    ty: Type,
    prune: impl Fn(&mut Vec<Row>) + Send + Sync + 'static,
    finish: impl Fn(&[Row]) -> Result<Value> + Send + Sync + 'static,
) -> Typed {
    gather_keyed(call, (), ty, prune, finish)
}

/// [`gather`], for closures that capture what the call's name and arguments do not tell.
pub fn gather_keyed(
    call: &Call,
    captured: impl fmt::Debug,
    ty: Type,
    prune: impl Fn(&mut Vec<Row>) + Send + Sync + 'static,
    finish: impl Fn(&[Row]) -> Result<Value> + Send + Sync + 'static,
) -> Typed {
    let field = |(at, arg): (usize, &Typed)| Field::new(at.to_string(), arg.ty.clone(), true);
    let definition = Definition {
        // DataFusion's rules know its aggregates by name, so these must not share one.
        name: format!("spark_{}", call.name),
        key: format!("{captured:?}"),
        ty: ty.clone(),
        state: Type::array(Type::record(call.args.iter().enumerate().map(field)), true),
        signature: Signature::user_defined(Volatility::Immutable),
        prune: Box::new(prune),
        finish: Box::new(finish),
    };
    let function = AggregateUDF::new_from_impl(Gather(Arc::new(definition)));
    Typed::new(function.call(call.exprs()), ty, true)
}

type Prune = dyn Fn(&mut Vec<Row>) + Send + Sync;
type Finish = dyn Fn(&[Row]) -> Result<Value> + Send + Sync;

struct Definition {
    name: String,
    key: String,
    ty: Type,
    state: Type,
    signature: Signature,
    prune: Box<Prune>,
    finish: Box<Finish>,
}

#[derive(Clone)]
struct Gather(Arc<Definition>);

impl Gather {
    fn start(&self, args: &AccumulatorArgs, sliding: bool) -> Box<dyn Accumulator> {
        let (function, distinct) = (self.clone(), args.is_distinct);
        Box::new(Group { function, distinct, sliding, rows: Vec::new(), kept: 0 })
    }

    fn identity(&self) -> (&str, &str, &Type, &Type) {
        (&self.0.name, &self.0.key, &self.0.ty, &self.0.state)
    }
}

impl AggregateUDFImpl for Gather {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> EngineResult<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> EngineResult<DataType> {
        Ok(self.0.ty.arrow())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> EngineResult<Vec<FieldRef>> {
        let name = format!("{}[rows]", args.name);
        Ok(vec![Field::new(name, self.0.state.clone(), true).arrow().into()])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> EngineResult<Box<dyn Accumulator>> {
        Ok(self.start(&args, false))
    }

    fn create_sliding_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> EngineResult<Box<dyn Accumulator>> {
        Ok(self.start(&args, true))
    }

    fn default_value(&self, _: &DataType) -> EngineResult<ScalarValue> {
        Ok((self.0.finish)(&[])?.to_scalar(&self.0.ty)?)
    }
}

#[derive(Debug)]
struct Group {
    function: Gather,
    distinct: bool,
    /// Rows leave a sliding frame again, so it keeps them all.
    sliding: bool,
    rows: Vec<Row>,
    /// How many rows the last pruning left.
    kept: usize,
}

impl Group {
    fn pruned(&self, mut rows: Vec<Row>) -> Vec<Row> {
        if self.distinct {
            rows = rows.into_iter().unique().collect();
        }
        (self.function.0.prune)(&mut rows);
        rows
    }

    fn prune(&mut self) {
        let rows = std::mem::take(&mut self.rows);
        self.rows = self.pruned(rows);
        self.kept = self.rows.len();
        self.rows.shrink_to(2 * self.kept + 1);
    }
}

impl Accumulator for Group {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> EngineResult<()> {
        for row in 0..columns.first().map_or(0, |column| column.len()) {
            self.rows.push(Value::read_row(columns, row)?);
        }
        // Waiting until the rows have doubled keeps the total work linear.
        if !self.sliding && self.rows.len() > 2 * self.kept {
            self.prune();
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> EngineResult<()> {
        let mut lists = states.iter().flat_map(|state| state.as_list::<i32>().iter().flatten());
        lists.try_for_each(|rows| self.update_batch(rows.as_struct().columns()))
    }

    fn retract_batch(&mut self, columns: &[ArrayRef]) -> EngineResult<()> {
        let count = columns.first().map_or(0, |column| column.len());
        self.rows.drain(..count.min(self.rows.len()));
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.sliding
    }

    fn state(&mut self) -> EngineResult<Vec<ScalarValue>> {
        self.prune();
        let rows = Value::List(self.rows.iter().cloned().map(Value::Struct).collect());
        Ok(vec![rows.to_scalar(&self.function.0.state)?])
    }

    fn evaluate(&mut self) -> EngineResult<ScalarValue> {
        let result = if self.sliding {
            (self.function.0.finish)(&self.pruned(self.rows.clone()))
        } else {
            self.prune();
            (self.function.0.finish)(&self.rows)
        };
        Ok(result?.to_scalar(&self.function.0.ty)?)
    }

    /// An estimate that leaves out the text and lists that values own.
    fn size(&self) -> usize {
        let row = size_of::<Row>() + self.rows.first().map_or(0, |row| size_of_val(&row[..]));
        size_of::<Self>() + self.rows.capacity() * row
    }
}

impl fmt::Debug for Gather {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.name)
    }
}

impl PartialEq for Gather {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Gather {}

impl Hash for Gather {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
