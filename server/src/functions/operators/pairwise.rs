//! The loop behind the arithmetic operators: two primitive operands, either of them constant.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, make_array, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Int64Type};
use datafusion::logical_expr::ColumnarValue;

use crate::error::{Error, Result};

/// Decides a pair that the quick operation gave up on: a value, NULL or an error.
pub type Careful<'a, N> = &'a dyn Fn(N, N) -> Result<Option<N>>;

/// Runs `quick` over every slot, NULLs included, so that the loop has no branch to leave it. Only
/// if it gave up somewhere does a second pass ask `careful` about those rows.
pub fn apply<T: ArrowPrimitiveType>(
    args: &[ColumnarValue],
    rows: usize,
    ty: DataType,
    quick: impl Fn(T::Native, T::Native) -> Option<T::Native>,
    careful: Careful<T::Native>,
) -> Result<ArrayRef> {
    let (left, right) = (operand::<T>(args, 0)?, operand::<T>(args, 1)?);
    if [&left, &right].iter().any(|side| side.null_count() == side.len()) {
        return Ok(new_null_array(&ty, rows));
    }
    let mut clean = true;
    let mut compute = |a, b| {
        let result = quick(a, b);
        clean &= result.is_some();
        result.unwrap_or_default()
    };
    let mut values: Vec<T::Native> = match (&left.values()[..], &right.values()[..]) {
        (&[a], &[b]) => vec![compute(a, b); rows],
        (&[a], right) => right.iter().map(|&b| compute(a, b)).collect(),
        (left, &[b]) => left.iter().map(|&a| compute(a, b)).collect(),
        (left, right) => left.iter().zip(right).map(|(&a, &b)| compute(a, b)).collect(),
    };
    let [left_nulls, right_nulls] =
        [&left, &right].map(|side| side.nulls().filter(|nulls| nulls.null_count() > 0));
    let mut nulls = NullBuffer::union(left_nulls, right_nulls);
    if !clean {
        let settle = |(row, slot): (usize, &mut T::Native)| {
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                return Ok(false);
            }
            let [a, b] = [&left, &right].map(|side| side.value(row.min(side.len() - 1)));
            let result = quick(a, b).map_or_else(|| careful(a, b), |value| Ok(Some(value)))?;
            *slot = result.unwrap_or_default();
            Ok(result.is_some())
        };
        nulls = Some(values.iter_mut().enumerate().map(settle).collect::<Result<_>>()?);
    }
    Ok(Arc::new(PrimitiveArray::<T>::try_new(values.into(), nulls)?.with_data_type(ty)))
}

/// A constant is an array of one.
fn operand<T: ArrowPrimitiveType>(args: &[ColumnarValue], at: usize) -> Result<PrimitiveArray<T>> {
    let array = args.get(at).map(one_if_constant).transpose()?;
    let operand = array.and_then(|array| array.as_primitive_opt().cloned());
    operand.ok_or_else(|| Error::internal("An operand does not have the operator's type."))
}

fn one_if_constant(arg: &ColumnarValue) -> Result<ArrayRef> {
    Ok(match arg {
        ColumnarValue::Array(array) => array.clone(),
        ColumnarValue::Scalar(scalar) => scalar.to_array()?,
    })
}

/// [`apply`] for operands and results that are integers underneath: dates, timestamps, intervals.
pub fn on_integers(
    args: &[ColumnarValue],
    rows: usize,
    ty: DataType,
    compute: &dyn Fn(i64, i64) -> Option<i64>,
    failed: &dyn Fn() -> Result<Option<i64>>,
) -> Result<ArrayRef> {
    let widen = |arg| {
        let array = one_if_constant(arg)?;
        let integers = relabel(&array, storage(array.data_type()))?;
        Ok(ColumnarValue::Array(resize(&integers, &DataType::Int64)?))
    };
    let args = args.iter().map(widen).collect::<Result<Vec<_>>>()?;
    let narrow = storage(&ty) == DataType::Int32;
    let quick = |a, b| compute(a, b).filter(|n| !narrow || i32::try_from(*n).is_ok());
    let wide = apply::<Int64Type>(&args, rows, DataType::Int64, quick, &|_, _| failed())?;
    relabel(&resize(&wide, &storage(&ty))?, ty)
}

fn storage(ty: &DataType) -> DataType {
    match ty.primitive_width() {
        _ if ty.is_integer() => ty.clone(),
        Some(4) => DataType::Int32,
        _ => DataType::Int64,
    }
}

fn relabel(array: &ArrayRef, ty: DataType) -> Result<ArrayRef> {
    Ok(make_array(array.to_data().into_builder().data_type(ty).build()?))
}

fn resize(array: &ArrayRef, ty: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, ty, &CastOptions { safe: false, ..Default::default() })?)
}
