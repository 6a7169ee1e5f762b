//! Kernels over whole arrays of the types that are integers underneath. Each is named for what it
//! computes, whichever synonym was called, so that pushdown can recognise it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{ArrowPrimitiveType, Int32Type};
use datafusion::common::ScalarValue;

use crate::error::Result;
use crate::functions::Call;
use crate::functions::operators::{datetime_overflow, on_integers};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

/// A field of the only argument, which cannot fail.
pub fn field<T: ArrowPrimitiveType<Native: Into<i64>>>(
    call: &Call,
    name: &str,
    compute: impl Fn(i64) -> i64 + Send + Sync + 'static,
) -> Typed {
    let kernel = Kernel::arrays(name, Type::Int, move |args| {
        let values = args[0].as_primitive::<T>();
        Ok(Arc::new(values.unary::<_, Int32Type>(|value| compute(value.into()) as i32)) as ArrayRef)
    });
    call.run(kernel.keyed(call.settings.zone))
}

/// A function of the last argument. No result means an overflow.
pub fn unary(
    call: &Call,
    name: &str,
    ty: Type,
    compute: impl Fn(i64) -> Option<i64> + Send + Sync + 'static,
) -> Result<Typed> {
    let (arrow, last) = (ty.arrow(), call.args.len().saturating_sub(1));
    let kernel = Kernel::columnar(name, ty, move |args, rows| {
        let args = [args[last].clone(), ScalarValue::Int64(Some(0)).into()];
        on_integers(&args, rows, arrow.clone(), &|a, _| compute(a), &|| Err(datetime_overflow()))
    });
    Ok(call.run(kernel.keyed(call.settings.zone)))
}

/// A function of the last two arguments. No result means an overflow.
pub fn binary(
    call: &Call,
    name: &str,
    ty: Type,
    compute: impl Fn(i64, i64) -> Option<i64> + Send + Sync + 'static,
) -> Result<Typed> {
    let (arrow, first) = (ty.arrow(), call.args.len().saturating_sub(2));
    let kernel = Kernel::columnar(name, ty, move |args, rows| {
        on_integers(&args[first..], rows, arrow.clone(), &compute, &|| Err(datetime_overflow()))
    });
    Ok(call.run(kernel.keyed(call.settings.zone)))
}
