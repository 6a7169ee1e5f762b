//! Theta sketches, which estimate the sizes of sets and of their unions, intersections and
//! differences.

use datasketches::hash::value::raw_bytes;
use datasketches::theta::{
    CompactThetaSketch, ThetaANotB, ThetaIntersection, ThetaSketchBuilder, ThetaUnionBuilder,
};
use itertools::Itertools;

use super::{DEFAULT_LG_K, accept, failed, hashed};
use crate::error::{Error, Result};
use crate::functions::aggregate::{Fold, fold};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("theta_sketch_agg", 1..=2, |call| {
        super::expect_size(call.default(1, DEFAULT_LG_K, Type::Int)?)?;
        let [ints, longs] = [Type::Int, Type::Long].map(|ty| Type::array(ty, true));
        let (float, double) = (Type::Float, Type::Double);
        accept(
            call,
            &[Type::Int, Type::Long, float, double, Type::String, Type::Binary, ints, longs],
        )?;
        Ok(aggregate(call, union(&call.constant(1)?)?, Some(call.ty(0))))
    }),
    Function::aggregate("theta_union_agg", 1..=2, |call| {
        call.default(1, DEFAULT_LG_K, Type::Int)?.expect(&[Type::Binary, Type::Int])?;
        Ok(aggregate(call, union(&call.constant(1)?)?, None))
    }),
    Function::aggregate("theta_intersection_agg", 1..=1, |call| {
        Ok(aggregate(call.expect(&[Type::Binary])?, Operation::Intersection, None))
    }),
    Function::scalar("theta_union", 2..=3, |call| {
        call.default(2, DEFAULT_LG_K, Type::Int)?;
        call.expect(&[Type::Binary, Type::Binary, Type::Int])?
            .strict(Type::Binary, |row| union(&row[2])?.apply(&row[..2]))
    }),
    Function::scalar("theta_intersection", 2..=2, |call| {
        call.expect(&[Type::Binary])?.strict(Type::Binary, |row| Operation::Intersection.apply(row))
    }),
    Function::scalar("theta_difference", 2..=2, |call| {
        call.expect(&[Type::Binary])?.strict(Type::Binary, |row| {
            let rest = ThetaANotB::default().compute(&read(&row[0])?, &read(&row[1])?, true);
            Ok(rest.map_err(failed)?.serialize_compressed().into())
        })
    }),
    Function::scalar("theta_sketch_estimate", 1..=1, |call| {
        call.expect(&[Type::Binary])?
            .strict(Type::Long, |row| Ok(Value::Int(read(&row[0])?.estimate().round() as i64)))
    }),
];

/// How many values, or how many sketches, wait before they are combined.
const MOST_VALUES: usize = 8192;
const MOST_SKETCHES: usize = 16;

fn aggregate(call: &Call, operation: Operation, value_type: Option<Type>) -> Typed {
    let empty = Theta { operation, value_type, values: Vec::new(), sketches: Vec::new() };
    let parts = || Type::array(Type::Binary, false);
    fold(call, (), Type::Binary, Type::array(parts(), false), empty).nullable(false)
}

fn read(value: &Value) -> Result<CompactThetaSketch> {
    CompactThetaSketch::deserialize(value.bytes()?).map_err(|_| {
        let message = "The value is not a Theta sketch, such as `theta_sketch_agg` makes.";
        Error::runtime("THETA_INVALID_INPUT_SKETCH_BUFFER", message)
    })
}

fn union(lg_k: &Value) -> Result<Operation> {
    match lg_k {
        Value::Int(4) => Err(Error::unsupported("a Theta sketch with an `lgNomEntries` of 4")),
        Value::Int(lg_k @ 5..=26) => Ok(Operation::Union { lg_k: *lg_k as u8 }),
        _ => {
            let message = "The `lgNomEntries` must be between 4 and 26.";
            Err(Error::runtime("SKETCH_INVALID_LG_NOM_ENTRIES", message))
        }
    }
}

#[derive(Clone, Copy)]
enum Operation {
    Union { lg_k: u8 },
    Intersection,
}

impl Operation {
    fn apply(self, sketches: &[Value]) -> Result<Value> {
        let sketches: Vec<_> = sketches.iter().map(read).try_collect()?;
        let result = match self {
            Self::Union { lg_k } => {
                let mut union = ThetaUnionBuilder::default().lg_k(lg_k).build().map_err(failed)?;
                sketches.iter().try_for_each(|sketch| union.update(sketch)).map_err(failed)?;
                union.to_sketch(true)
            }
            Self::Intersection => {
                let mut common = ThetaIntersection::default();
                sketches.iter().try_for_each(|sketch| common.update(sketch)).map_err(failed)?;
                match common.to_sketch(true) {
                    Some(sketch) => sketch,
                    None => ThetaSketchBuilder::default().build().map_err(failed)?.compact(true),
                }
            }
        };
        Ok(result.serialize_compressed().into())
    }
}

/// A union keeps the smallest hashes, so working in batches does not change the result.
#[derive(Clone)]
struct Theta {
    operation: Operation,
    /// The type of the values to count, unless the rows hold sketches.
    value_type: Option<Type>,
    /// The bytes to hash for each value that is in no sketch yet.
    values: Vec<Value>,
    sketches: Vec<Value>,
}

impl Theta {
    fn combine(&mut self) -> Result<Value> {
        if let (Operation::Union { lg_k }, false) = (self.operation, self.values.is_empty()) {
            let mut sketch = ThetaSketchBuilder::default().lg_k(lg_k).build().map_err(failed)?;
            for value in std::mem::take(&mut self.values) {
                sketch.update(raw_bytes::from_slice(value.bytes()?));
            }
            self.sketches.push(sketch.compact(true).serialize().into());
        }
        let whole = self.operation.apply(&self.sketches)?;
        // An intersection of nothing is not the empty set, although it is shown as one.
        if !self.sketches.is_empty() {
            self.sketches = vec![whole.clone()];
        }
        Ok(whole)
    }

    fn stay_small(&mut self) -> Result<()> {
        if self.values.len() >= MOST_VALUES || self.sketches.len() >= MOST_SKETCHES {
            self.combine()?;
        }
        Ok(())
    }
}

impl Fold for Theta {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        match &self.value_type {
            Some(ty) => self.values.extend(hashed(&row[0], ty).map(|b| Value::Bytes(b.into()))),
            None => self.sketches.extend(row.first().filter(|value| !value.is_null()).cloned()),
        }
        self.stay_small()
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        for (own, other) in [&mut self.values, &mut self.sketches].into_iter().zip(saved.list()?) {
            own.extend_from_slice(other.list()?);
        }
        self.stay_small()
    }

    fn save(&mut self) -> Value {
        let parts = [&mut self.values, &mut self.sketches];
        Value::List(parts.map(|part| Value::List(std::mem::take(part))).into())
    }

    fn finish(&mut self) -> Result<Value> {
        self.combine()
    }

    /// It leaves out the bytes of waiting values.
    fn heap_size(&self) -> usize {
        let sketches = self.sketches.iter().map(|sketch| sketch.bytes().map_or(0, <[u8]>::len));
        size_of_val(&self.values[..]) + sketches.sum::<usize>()
    }
}
