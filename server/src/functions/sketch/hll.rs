//! HyperLogLog sketches, which estimate a number of distinct values.

use datasketches::hash::value::raw_bytes;
use datasketches::hll::{HllSketch, HllType, HllUnion};

use super::{DEFAULT_LG_K, accept, failed, hashed};
use crate::error::{Error, Result};
use crate::functions::aggregate::{Fold, fold};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("hll_sketch_agg", 1..=2, |call| {
        super::expect_size(call.default(1, DEFAULT_LG_K, Type::Int)?)?;
        accept(call, &[Type::Int, Type::Long, Type::String, Type::Binary])?;
        let lg_k = call.constant(1)?.int().ok().and_then(|lg_k| u8::try_from(lg_k).ok());
        let sketch = lg_k.and_then(|lg_k| HllSketch::new(lg_k, HllType::Hll8).ok());
        let sketch = sketch.ok_or_else(|| {
            Error::runtime("HLL_INVALID_LG_K", "The `lgConfigK` must be between 4 and 21.")
        })?;
        Ok(aggregate(call, Hll { sketch: Some(sketch), of_values: true, any_size: false }))
    }),
    Function::aggregate("hll_union_agg", 1..=2, |call| {
        call.default(1, false, Type::Boolean)?.expect(&[Type::Binary, Type::Boolean])?;
        let any_size = call.constant(1)? == Value::Bool(true);
        Ok(aggregate(call, Hll { sketch: None, of_values: false, any_size }))
    }),
    Function::scalar("hll_union", 2..=3, |call| {
        call.default(2, false, Type::Boolean)?;
        call.expect(&[Type::Binary, Type::Binary, Type::Boolean])?.strict(Type::Binary, |row| {
            Ok(unite(&read(&row[0])?, &read(&row[1])?, row[2].bool()?)?.serialize().into())
        })
    }),
    Function::scalar("hll_sketch_estimate", 1..=1, |call| {
        call.expect(&[Type::Binary])?
            .strict(Type::Long, |row| Ok(Value::Int(read(&row[0])?.estimate().round() as i64)))
    }),
];

fn aggregate(call: &Call, empty: Hll) -> Typed {
    fold(call, (), Type::Binary, Type::Binary, empty).nullable(false)
}

fn read(value: &Value) -> Result<HllSketch> {
    HllSketch::deserialize(value.bytes()?).map_err(|_| {
        let message = "The value is not an HLL sketch, such as `hll_sketch_agg` makes.";
        Error::runtime("HLL_INVALID_INPUT_SKETCH_BUFFER", message)
    })
}

fn unite(left: &HllSketch, right: &HllSketch, any_size: bool) -> Result<HllSketch> {
    let (left_size, right_size) = (left.lg_config_k(), right.lg_config_k());
    if left_size != right_size && !any_size {
        let message = format!(
            "The sketches have different `lgConfigK` values, {left_size} and {right_size}. Set \
             `allowDifferentLgConfigK` to true to unite them."
        );
        return Err(Error::runtime("HLL_UNION_DIFFERENT_LG_K", message));
    }
    let mut union = HllUnion::new(left_size.min(right_size)).map_err(failed)?;
    union.update(left);
    union.update(right);
    Ok(union.to_sketch(HllType::Hll8))
}

#[derive(Clone)]
struct Hll {
    /// A union has none until its first input tells the size.
    sketch: Option<HllSketch>,
    /// Whether the rows hold values to count, rather than sketches.
    of_values: bool,
    any_size: bool,
}

impl Fold for Hll {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        let Some(sketch) = self.sketch.as_mut().filter(|_| self.of_values) else {
            return self.merge(&row[0]);
        };
        if let Some(bytes) = hashed(&row[0], &Type::Null) {
            sketch.update(raw_bytes::from_slice(&bytes));
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        if !saved.is_null() {
            let other = read(saved)?;
            self.sketch = Some(match &self.sketch {
                Some(own) => unite(own, &other, self.any_size)?,
                None => other,
            });
        }
        Ok(())
    }

    fn save(&mut self) -> Value {
        self.sketch.as_ref().map(HllSketch::serialize).into()
    }

    fn finish(&mut self) -> Result<Value> {
        Ok(Value::Bytes(match &self.sketch {
            Some(sketch) => sketch.serialize(),
            None => HllSketch::new(DEFAULT_LG_K as u8, HllType::Hll8).map_err(failed)?.serialize(),
        }))
    }

    fn heap_size(&self) -> usize {
        self.sketch.as_ref().map_or(0, HllSketch::estimated_size)
    }
}
