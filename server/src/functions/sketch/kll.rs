//! KLL sketches, which estimate quantiles and ranks. Each function exists for three item types.

use datasketches::common::SearchCriteria::Inclusive;
use datasketches::kll::{KllFloat, KllSketch, KllValue};
use itertools::Itertools;

use super::{accept, failed};
use crate::error::{Error, Result};
use crate::functions::aggregate::{Fold, fold};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// Runs the version of a generic builder that the function's name ends in.
macro_rules! by_suffix {
    ($build:ident) => {
        |call| match call.name.rsplit('_').next() {
            Some("bigint") => $build::<i64>(call),
            Some("float") => $build::<KllFloat<f32>>(call),
            _ => $build::<KllFloat<f64>>(call),
        }
    };
}

macro_rules! names {
    ($stem:literal) => {
        concat!($stem, "_bigint ", $stem, "_float ", $stem, "_double")
    };
}

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate(names!("kll_sketch_agg"), 1..=2, by_suffix!(of_values)),
    Function::aggregate(names!("kll_merge_agg"), 1..=2, by_suffix!(of_sketches)),
    Function::scalar(names!("kll_sketch_merge"), 2..=2, by_suffix!(merge)),
    Function::scalar(names!("kll_sketch_get_n"), 1..=1, by_suffix!(count)),
    Function::scalar(names!("kll_sketch_get_quantile"), 2..=2, by_suffix!(quantile)),
    Function::scalar(names!("kll_sketch_get_rank"), 2..=2, by_suffix!(rank)),
    Function::scalar(names!("kll_sketch_to_string"), 1..=1, by_suffix!(describe)),
];

trait Item: KllValue + Ord + Send + Sync + 'static {
    /// The item's own type, then the narrower ones that a sketch takes.
    const TYPES: &'static [Type];

    /// NULL and NaN are no items.
    fn of(value: &Value) -> Option<Self>;

    fn value(&self) -> Value;
}

impl Item for i64 {
    const TYPES: &'static [Type] = &[Type::Long, Type::Int, Type::Short, Type::Byte];

    fn of(value: &Value) -> Option<Self> {
        value.int().ok()
    }

    fn value(&self) -> Value {
        Value::Int(*self)
    }
}

impl Item for KllFloat<f32> {
    const TYPES: &'static [Type] = &[Type::Float];

    fn of(value: &Value) -> Option<Self> {
        Self::new(value.float().ok()? as f32).ok()
    }

    fn value(&self) -> Value {
        Value::Float(f64::from(**self))
    }
}

impl Item for KllFloat<f64> {
    const TYPES: &'static [Type] = &[Type::Double, Type::Float];

    fn of(value: &Value) -> Option<Self> {
        Self::new(value.float().ok()?).ok()
    }

    fn value(&self) -> Value {
        Value::Float(**self)
    }
}

fn read<T: Item>(value: &Value) -> Result<KllSketch<T>> {
    KllSketch::deserialize(value.bytes()?).map_err(|_| {
        let message = format!("The value is not a KLL sketch of {} items.", T::TYPES[0].sql());
        Error::runtime("KLL_INVALID_INPUT_SKETCH_BUFFER", message)
    })
}

/// An empty sketch of the size that the call asks for, if it does.
fn sized<T: Item>(call: &mut Call) -> Result<Option<KllSketch<T>>> {
    if call.args.len() < 2 {
        return Ok(None);
    }
    let k = super::expect_size(call)?.constant(1)?.int().ok();
    let sketch = k.and_then(|k| KllSketch::new(k.try_into().ok()?).ok()).ok_or_else(|| {
        let detail = "The `k` must be between 8 and 65535.";
        call.type_error("DATATYPE_MISMATCH.TYPE_CHECK_FAILURE_WITH_HINT", detail)
    });
    sketch.map(Some)
}

fn of_values<T: Item>(call: &mut Call) -> Result<Typed> {
    accept(call, T::TYPES)?;
    let empty = Kll { sketch: sized::<T>(call)?, of_values: true };
    Ok(fold(call, (), Type::Binary, Type::Binary, empty).nullable(false))
}

fn of_sketches<T: Item>(call: &mut Call) -> Result<Typed> {
    let empty = Kll { sketch: sized::<T>(call.expect_at(0, &Type::Binary)?)?, of_values: false };
    Ok(fold(call, (), Type::Binary, Type::Binary, empty).nullable(false))
}

fn merge<T: Item>(call: &mut Call) -> Result<Typed> {
    call.expect(&[Type::Binary])?.strict(Type::Binary, |row| {
        let mut sketch = read::<T>(&row[0])?;
        sketch.merge(&read(&row[1])?);
        Ok(sketch.serialize().into())
    })
}

fn count<T: Item>(call: &mut Call) -> Result<Typed> {
    call.expect(&[Type::Binary])?
        .strict(Type::Long, |row| Ok(Value::Int(read::<T>(&row[0])?.total_weight() as i64)))
}

fn quantile<T: Item>(call: &mut Call) -> Result<Typed> {
    query::<T>(call, Type::Double, T::TYPES[0].clone(), |sketch, rank| {
        let rank =
            rank.float().ok().filter(|rank| (0.0..=1.0).contains(rank)).ok_or_else(|| {
                let message = "The rank of a quantile must be between 0.0 and 1.0.";
                Error::runtime("KLL_SKETCH_INVALID_QUANTILE_RANGE", message)
            })?;
        Ok(sketch.quantile(rank, Inclusive).map_err(failed)?.map(|item| item.value()))
    })
}

fn rank<T: Item>(call: &mut Call) -> Result<Typed> {
    query::<T>(call, T::TYPES[0].clone(), Type::Double, |sketch, item| {
        Ok(T::of(item).and_then(|item| sketch.rank(&item, Inclusive)).map(Value::Float))
    })
}

/// Puts one question, or an array of them, to a sketch.
fn query<T: Item>(
    call: &mut Call,
    question: Type,
    result: Type,
    answer: fn(&KllSketch<T>, &Value) -> Result<Option<Value>>,
) -> Result<Typed> {
    let (question, result) = match call.ty(1) {
        Type::Array { .. } => (Type::array(question, true), Type::array(result, false)),
        _ => (question, result),
    };
    call.expect(&[Type::Binary, question])?.constant(1)?;
    call.strict(result, move |row| {
        let sketch = read(&row[0])?;
        let one = |question: &Value| {
            answer(&sketch, question)?.ok_or_else(|| {
                let message =
                    "An empty KLL sketch has no quantiles, and NULL and NaN have no rank.";
                Error::runtime("KLL_INVALID_INPUT_SKETCH_BUFFER", message)
            })
        };
        match &row[1] {
            Value::List(questions) => Ok(Value::List(questions.iter().map(one).try_collect()?)),
            question => one(question),
        }
    })
}

/// A summary for people. Spark's also tells of the Java library's memory.
fn describe<T: Item>(call: &mut Call) -> Result<Typed> {
    call.expect(&[Type::Binary])?.strict(Type::String, |row| {
        let sketch = read::<T>(&row[0])?;
        let (k, n, kept) = (sketch.k(), sketch.total_weight(), sketch.num_retained());
        let (ty, error) = (T::TYPES[0].sql(), 100.0 * sketch.normalized_rank_error());
        Ok(format!("KLL sketch of {ty}: K {k}, N {n}, {kept} retained, rank error {error:.3}%")
            .into())
    })
}

#[derive(Clone)]
struct Kll<T> {
    /// Without a stated size there is none until the first input.
    sketch: Option<KllSketch<T>>,
    /// Whether the rows hold items, rather than sketches.
    of_values: bool,
}

impl<T: Item> Fold for Kll<T> {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        if !self.of_values {
            return self.merge(&row[0]);
        }
        if let Some(item) = T::of(&row[0]) {
            self.sketch.get_or_insert_default().update(item);
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        match &mut self.sketch {
            _ if saved.is_null() => {}
            Some(sketch) => sketch.merge(&read(saved)?),
            None => self.sketch = Some(read(saved)?),
        }
        Ok(())
    }

    fn save(&mut self) -> Value {
        self.sketch.as_ref().map(KllSketch::serialize).into()
    }

    fn finish(&mut self) -> Result<Value> {
        Ok(self.sketch.as_ref().unwrap_or(&KllSketch::default()).serialize().into())
    }

    fn heap_size(&self) -> usize {
        self.sketch.as_ref().map_or(0, KllSketch::estimated_size)
    }
}
