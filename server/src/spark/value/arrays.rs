//! Values out of Arrow arrays, and into them.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::*;
use datafusion::common::ScalarValue;

use super::Value;
use crate::error::{Error, Result};
use crate::spark::types::Type;

impl Value {
    /// Reads one row of an array in the engine's Arrow form.
    pub fn read(array: &dyn Array, row: usize) -> Result<Self> {
        macro_rules! at {
            ($ty:ty) => {
                array.as_primitive::<$ty>().value(row)
            };
        }
        if array.is_null(row) {
            return Ok(Self::Null);
        }
        Ok(match array.data_type() {
            DataType::Null => Self::Null,
            DataType::Boolean => Self::Bool(array.as_boolean().value(row)),
            DataType::Int8 => Self::Int(at!(Int8Type).into()),
            DataType::Int16 => Self::Int(at!(Int16Type).into()),
            DataType::Int32 => Self::Int(at!(Int32Type).into()),
            DataType::Int64 => Self::Int(at!(Int64Type)),
            DataType::Float32 => Self::Float(at!(Float32Type).into()),
            DataType::Float64 => Self::Float(at!(Float64Type)),
            DataType::Decimal128(..) => Self::Decimal(at!(Decimal128Type)),
            DataType::Utf8 => array.as_string::<i32>().value(row).into(),
            DataType::Binary => array.as_binary::<i32>().value(row).to_vec().into(),
            DataType::Date32 => Self::Int(at!(Date32Type).into()),
            DataType::Timestamp(TimeUnit::Microsecond, _) => at!(TimestampMicrosecondType).into(),
            DataType::Time64(TimeUnit::Nanosecond) => at!(Time64NanosecondType).into(),
            DataType::Duration(TimeUnit::Microsecond) => at!(DurationMicrosecondType).into(),
            DataType::Interval(IntervalUnit::YearMonth) => at!(IntervalYearMonthType).into(),
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                let IntervalMonthDayNano { months, days, nanoseconds } =
                    at!(IntervalMonthDayNanoType);
                Self::Interval { months, days, micros: nanoseconds / 1000 }
            }
            DataType::List(_) => {
                let list = array.as_list::<i32>();
                let element = |i| Self::read(list.values(), i);
                Self::List(span(list.value_offsets(), row).map(element).collect::<Result<_>>()?)
            }
            DataType::Map(..) => {
                let map = array.as_map();
                let entry = |i| Ok((Self::read(map.keys(), i)?, Self::read(map.values(), i)?));
                Self::Map(span(map.value_offsets(), row).map(entry).collect::<Result<_>>()?)
            }
            DataType::Struct(_) => Self::Struct(Self::read_row(array.as_struct().columns(), row)?),
            other => return Err(Error::internal(format!("{other} is not a Spark type."))),
        })
    }

    pub fn read_row(columns: &[ArrayRef], row: usize) -> Result<Vec<Self>> {
        columns.iter().map(|column| Self::read(column, row)).collect()
    }

    pub fn read_all(array: &dyn Array) -> Result<Vec<Self>> {
        (0..array.len()).map(|row| Self::read(array, row)).collect()
    }

    pub fn from_scalar(scalar: &ScalarValue) -> Result<Self> {
        Self::read(&scalar.to_array()?, 0)
    }

    pub fn to_scalar(&self, ty: &Type) -> Result<ScalarValue> {
        Ok(ScalarValue::try_from_array(&build(ty, [self])?, 0)?)
    }
}

fn span(offsets: &[i32], row: usize) -> std::ops::Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}

/// Builds an array in the engine's Arrow form. An integer too wide for `ty` wraps, as in Java.
pub fn build<'a>(ty: &Type, values: impl IntoIterator<Item = &'a Value>) -> Result<ArrayRef> {
    build_arrow(&ty.arrow(), &values.into_iter().collect::<Vec<_>>())
}

fn build_arrow(ty: &DataType, values: &[&Value]) -> Result<ArrayRef> {
    macro_rules! collect {
        ($array:ty, $convert:expr) => {
            present(values, $convert).collect::<Result<$array>>()?
        };
    }
    macro_rules! primitive {
        ($arrow:ty, $convert:expr) => {
            Arc::new(collect!(PrimitiveArray<$arrow>, $convert).with_data_type(ty.clone()))
        };
    }
    let nulls = || Some(values.iter().map(|v| !v.is_null()).collect::<NullBuffer>());
    Ok(match ty {
        DataType::Null => Arc::new(NullArray::new(values.len())),
        DataType::Boolean => Arc::new(collect!(BooleanArray, Value::bool)),
        DataType::Int8 => primitive!(Int8Type, |v| Ok(v.int()? as i8)),
        DataType::Int16 => primitive!(Int16Type, |v| Ok(v.int()? as i16)),
        DataType::Int32 => primitive!(Int32Type, |v| Ok(v.int()? as i32)),
        DataType::Int64 => primitive!(Int64Type, Value::int),
        DataType::Float32 => primitive!(Float32Type, |v| Ok(one_nan(v.float()?) as f32)),
        DataType::Float64 => primitive!(Float64Type, |v| v.float().map(one_nan)),
        DataType::Decimal128(..) => primitive!(Decimal128Type, Value::decimal),
        DataType::Utf8 | DataType::Binary if bytes_in(values) > i32::MAX as usize => {
            return Err(too_much_text());
        }
        DataType::Utf8 => Arc::new(collect!(StringArray, Value::str)),
        DataType::Binary => Arc::new(collect!(BinaryArray, Value::bytes)),
        DataType::Date32 => primitive!(Date32Type, |v| Ok(v.int()? as i32)),
        DataType::Timestamp(..) => primitive!(TimestampMicrosecondType, Value::int),
        DataType::Time64(_) => primitive!(Time64NanosecondType, Value::int),
        DataType::Duration(_) => primitive!(DurationMicrosecondType, Value::int),
        DataType::Interval(IntervalUnit::YearMonth) => {
            primitive!(IntervalYearMonthType, |v| Ok(v.int()? as i32))
        }
        DataType::Interval(_) => primitive!(IntervalMonthDayNanoType, calendar_interval),
        DataType::List(field) => {
            let (offsets, elements) = flatten(values, Value::list)?;
            let elements = build_arrow(field.data_type(), &elements)?;
            Arc::new(ListArray::try_new(field.clone(), offsets, elements, nulls())?)
        }
        DataType::Map(field, _) => {
            let DataType::Struct(pair) = field.data_type() else {
                return Err(Error::internal("A map's entries are not pairs."));
            };
            let (offsets, entries) = flatten(values, Value::entries)?;
            let (keys, items): (Vec<_>, Vec<_>) = entries.iter().map(|(k, v)| (k, v)).unzip();
            let columns = vec![
                build_arrow(pair[0].data_type(), &keys)?,
                build_arrow(pair[1].data_type(), &items)?,
            ];
            let entries = StructArray::try_new(pair.clone(), columns, None)?;
            Arc::new(MapArray::try_new(field.clone(), offsets, entries, nulls(), false)?)
        }
        DataType::Struct(fields) => {
            static NULL: Value = Value::Null;
            let rows: Vec<_> = present(values, Value::fields).collect::<Result<_>>()?;
            let column = |(i, field): (usize, &FieldRef)| {
                let cells = rows.iter().map(|row| row.and_then(|r| r.get(i)).unwrap_or(&NULL));
                build_arrow(field.data_type(), &cells.collect::<Vec<_>>())
            };
            let columns = fields.iter().enumerate().map(column).collect::<Result<_>>()?;
            let (fields, len) = (fields.clone(), values.len());
            Arc::new(StructArray::try_new_with_length(fields, columns, nulls(), len)?)
        }
        other => return Err(Error::internal(format!("{other} is not a Spark type."))),
    })
}

pub(super) fn too_much_text() -> Error {
    Error::unsupported("more than 2 GiB of text or bytes in one batch")
}

/// Arrow orders a NaN by its sign bit, which arithmetic may set. Spark has one NaN, above all else.
pub(super) fn one_nan(float: f64) -> f64 {
    if float.is_nan() { f64::NAN } else { float }
}

fn bytes_in(values: &[&Value]) -> usize {
    let size = |value: &&Value| match value {
        Value::Str(text) => text.len(),
        Value::Bytes(bytes) => bytes.len(),
        _ => 0,
    };
    values.iter().map(size).sum()
}

fn calendar_interval(value: &Value) -> Result<IntervalMonthDayNano> {
    let Value::Interval { months, days, micros } = *value else {
        return Err(Error::internal("A value is not an interval."));
    };
    let nanos = micros.checked_mul(1000);
    let nanos = nanos.ok_or_else(|| Error::unsupported("intervals of more than 2562047 hours"))?;
    Ok(IntervalMonthDayNano::new(months, days, nanos))
}

fn present<'a, T>(
    values: &[&'a Value],
    convert: impl Fn(&'a Value) -> Result<T>,
) -> impl Iterator<Item = Result<Option<T>>> {
    values.iter().map(move |value| (!value.is_null()).then(|| convert(value)).transpose())
}

fn flatten<'a, T>(
    values: &[&'a Value],
    items: impl Fn(&'a Value) -> Result<&'a [T]>,
) -> Result<(OffsetBuffer<i32>, Vec<&'a T>)> {
    let rows: Vec<_> = present(values, items).collect::<Result<_>>()?;
    let offsets = OffsetBuffer::from_lengths(rows.iter().map(|row| row.map_or(0, <[T]>::len)));
    Ok((offsets, rows.into_iter().flatten().flatten().collect()))
}
