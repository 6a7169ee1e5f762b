//! Arrow data from outside, in any of Arrow's many layouts, to Spark's types and the engine's form.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{self as at, DataType, Float32Type, Float64Type, IntervalUnit};
use itertools::Itertools;

use super::types::{Field, Type};
use crate::error::{Error, Result};

pub fn field(field: &at::Field) -> Result<Field> {
    let ty = ty(field.data_type()).map_err(|error| {
        error.map_message(|message| format!("Column `{}`: {message}", field.name()))
    })?;
    Ok(Field::new(field.name(), ty, field.is_nullable()))
}

/// An unsigned integer takes the next wider type.
pub fn ty(arrow: &DataType) -> Result<Type> {
    use DataType as A;
    Ok(match arrow {
        A::Null => Type::Null,
        A::Boolean => Type::Boolean,
        A::Int8 => Type::Byte,
        A::Int16 | A::UInt8 => Type::Short,
        A::Int32 | A::UInt16 => Type::Int,
        A::Int64 | A::UInt32 => Type::Long,
        A::UInt64 => Type::Decimal(20, 0),
        A::Float16 | A::Float32 => Type::Float,
        A::Float64 => Type::Double,
        A::Decimal32(p, s) | A::Decimal64(p, s) | A::Decimal128(p, s) | A::Decimal256(p, s) => {
            Type::decimal((*p).into(), (*s).into())?
        }
        A::Utf8 | A::LargeUtf8 | A::Utf8View => Type::String,
        A::Binary | A::LargeBinary | A::BinaryView | A::FixedSizeBinary(_) => Type::Binary,
        A::Date32 | A::Date64 => Type::Date,
        A::Timestamp(_, Some(_)) => Type::Timestamp,
        A::Timestamp(_, None) => Type::TimestampNtz,
        A::Time32(_) | A::Time64(_) => Type::Time(6),
        A::Duration(_) => Type::DAY_TO_SECOND,
        A::Interval(IntervalUnit::YearMonth) => Type::YEAR_TO_MONTH,
        A::Interval(_) => Type::Interval,
        A::List(item)
        | A::LargeList(item)
        | A::FixedSizeList(item, _)
        | A::ListView(item)
        | A::LargeListView(item) => Type::array(ty(item.data_type())?, item.is_nullable()),
        A::Map(entries, _) => match entries.data_type() {
            A::Struct(pair) if pair.len() == 2 => {
                Type::map(ty(pair[0].data_type())?, ty(pair[1].data_type())?, pair[1].is_nullable())
            }
            _ => return Err(Error::invalid("The entries of an Arrow map are not pairs.")),
        },
        A::Struct(fields) if is_variant(fields) => Type::Variant,
        A::Struct(fields) => Type::Struct(fields.iter().map(|f| field(f)).try_collect()?),
        A::Dictionary(_, values) => ty(values)?,
        A::RunEndEncoded(_, values) => ty(values.data_type())?,
        A::Union(..) => return Err(Error::unsupported("Arrow's union type")),
    })
}

/// Spark marks the second of its two fields.
fn is_variant(fields: &at::Fields) -> bool {
    matches!(&fields[..], [value, mark] if value.name() == "value" && mark.metadata().contains_key("variant"))
}

/// Converts an array to the engine's form of `ty`, which is what [`ty`] gave for it.
pub fn array(input: &ArrayRef, ty: &Type) -> Result<ArrayRef> {
    let cast = |to: &DataType| {
        cast_with_options(input, to, &CastOptions { safe: false, ..CastOptions::default() })
    };
    let record = |input: &StructArray,
                  fields: at::Fields,
                  types: &[&Type]|
     -> Result<StructArray> {
        let columns =
            input.columns().iter().zip(types).map(|(c, ty)| array(c, ty)).try_collect()?;
        Ok(StructArray::try_new_with_length(fields, columns, input.nulls().cloned(), input.len())?)
    };
    Ok(match (input.data_type(), ty, ty.arrow()) {
        (DataType::Null, _, to) => new_null_array(&to, input.len()),
        (DataType::Dictionary(_, values), ..) => array(&cast(values)?, ty)?,
        (DataType::RunEndEncoded(_, values), ..) => array(&cast(values.data_type())?, ty)?,
        (DataType::List(_), Type::Array(element, _), DataType::List(item)) => {
            let (_, offsets, values, nulls) = input.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::try_new(item, offsets, array(&values, element)?, nulls)?)
        }
        (
            DataType::LargeList(item)
            | DataType::FixedSizeList(item, _)
            | DataType::ListView(item)
            | DataType::LargeListView(item),
            ..,
        ) => array(&cast(&DataType::List(item.clone()))?, ty)?,
        (DataType::Map(..), Type::Map(key, value, _), DataType::Map(entry, _)) => {
            let (_, offsets, entries, nulls, _) = input.as_map().clone().into_parts();
            let DataType::Struct(pair) = entry.data_type().clone() else {
                return Err(Error::internal("A map's entries are not pairs."));
            };
            let entries = record(&entries, pair, &[key, value])?;
            Arc::new(MapArray::try_new(entry, offsets, entries, nulls, false)?)
        }
        (DataType::Struct(_), Type::Struct(own), DataType::Struct(fields)) => {
            Arc::new(record(input.as_struct(), fields, &own.iter().map(|f| &f.ty).collect_vec())?)
        }
        (DataType::Struct(_), Type::Variant, DataType::Struct(fields)) => {
            Arc::new(record(input.as_struct(), fields, &[&Type::Binary, &Type::Binary])?)
        }
        // Arrow orders a NaN by its sign bit. Spark has one NaN, above every number.
        (DataType::Float32, Type::Float, _) => Arc::new(
            input
                .as_primitive::<Float32Type>()
                .unary::<_, Float32Type>(|v| if v.is_nan() { f32::NAN } else { v }),
        ),
        (DataType::Float64, Type::Double, _) => Arc::new(
            input
                .as_primitive::<Float64Type>()
                .unary::<_, Float64Type>(|v| if v.is_nan() { f64::NAN } else { v }),
        ),
        (_, _, to) => cast(&to)?,
    })
}
