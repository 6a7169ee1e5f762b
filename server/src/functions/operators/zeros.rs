//! -0.0 and 0.0 are one value to Spark, and two to Arrow.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::Float64Type;
use itertools::Itertools;

use crate::spark::kernel::Kernel;
use crate::spark::origin::{self, Maker};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::{Value, canonical};

/// The value with every -0.0 in it made 0.0, and every map in it sorted, for use as a key.
pub fn one_zero(key: Typed) -> Typed {
    let kernel = match &key.ty {
        Type::Double => Kernel::arrays("one_zero", Type::Double, |args| {
            Ok(Arc::new(args[0].as_primitive::<Float64Type>().unary::<_, Float64Type>(canonical)))
        }),
        ty if ty.contains(&|ty| ty.is_floating() || matches!(ty, Type::Map(..))) => {
            Kernel::strict("one_zero", ty.clone(), |row| Ok(within(&row[0])))
        }
        _ => return key,
    };
    let _origin = origin::begin(|| Maker::OneZero, [&key], None);
    let name = key.name.clone();
    kernel.call([key]).named(name)
}

fn within(value: &Value) -> Value {
    match value {
        Value::Float(float) => canonical(*float).into(),
        Value::List(items) => Value::List(items.iter().map(within).collect()),
        Value::Struct(cells) => Value::Struct(cells.iter().map(within).collect()),
        Value::Map(entries) => {
            Value::Map(entries.iter().map(|(k, v)| (within(k), within(v))).sorted().collect())
        }
        other => other.clone(),
    }
}
