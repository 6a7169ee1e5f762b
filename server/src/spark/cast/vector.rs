//! The common casts over whole arrays. Each gives up on the first value that does not convert
//! cleanly, and leaves that batch to the definition by value, which knows the modes and the errors.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Float32Type, Float64Type, Int64Type,
};

use super::{decimal, scalar};
use crate::spark::text::{datetime, number};
use crate::spark::types::Type::{self, *};
use crate::spark::zone::Zone;

pub fn cast(array: &ArrayRef, from: &Type, to: &Type, zone: Zone) -> Option<ArrayRef> {
    let converted = match (from, to) {
        (Null, _) => new_null_array(&to.arrow(), array.len()),
        (Byte | Short | Int | Long, Byte | Short | Int | Long | Float | Double | String)
        | (Float | Double, Float | Double)
        | (Boolean, Byte | Short | Int | Long | Float | Double | String)
        | (String, Binary)
        | (Binary, String) => array.clone(),
        (Float | Double, Byte | Short | Int | Long) => {
            map::<Float64Type, Int64Type>(array, scalar::whole)?
        }
        (Byte | Short | Int | Long, &Decimal(precision, scale)) => {
            let rescale = |n: i64| decimal::rescale(n.into(), 0, precision, scale);
            decimals(&map::<Int64Type, Decimal128Type>(array, rescale)?, to)
        }
        (&Decimal(_, from_scale), &Decimal(precision, scale)) => {
            let rescale = |n| decimal::rescale(n, from_scale, precision, scale);
            decimals(&map::<Decimal128Type, Decimal128Type>(array, rescale)?, to)
        }
        (&Decimal(_, scale), Double) => {
            map::<Decimal128Type, Float64Type>(array, |n| Some(decimal::to_double(n, scale)))?
        }
        (&Decimal(_, scale), Byte | Short | Int | Long) => {
            let unit = decimal::pow10(scale);
            map::<Decimal128Type, Int64Type>(array, |n| (n / unit).try_into().ok())?
        }
        _ if from.is_datetime() && to.is_datetime() => {
            map::<Int64Type, Int64Type>(array, |n| scalar::between_datetimes(n, from, to, zone))?
        }
        (String, Byte | Short | Int | Long) => parse::<Int64Type>(array, number::parse_integer)?,
        (String, Float) => parse::<Float32Type>(array, number::parse_float)?,
        (String, Double) => parse::<Float64Type>(array, number::parse_float)?,
        (String, &Decimal(precision, scale)) => {
            let read = |text: &str| decimal::from_plain(text, precision, scale);
            decimals(&parse::<Decimal128Type>(array, read)?, to)
        }
        (String, Date) => parse::<Int64Type>(array, datetime::parse_date)?,
        (String, Timestamp) => {
            parse::<Int64Type>(array, |text| datetime::parse_timestamp(text, zone))?
        }
        _ => return None,
    };
    checked(&converted, &to.arrow())
}

fn checked(array: &ArrayRef, to: &DataType) -> Option<ArrayRef> {
    cast_with_options(array, to, &CastOptions { safe: false, ..Default::default() }).ok()
}

fn decimals(array: &ArrayRef, ty: &Type) -> ArrayRef {
    Arc::new(array.as_primitive::<Decimal128Type>().clone().with_data_type(ty.arrow()))
}

/// Widens the array to `I` if it is not that already, and converts each value.
fn map<I: ArrowPrimitiveType, O: ArrowPrimitiveType>(
    array: &ArrayRef,
    convert: impl Fn(I::Native) -> Option<O::Native>,
) -> Option<ArrayRef> {
    let input = match array.as_primitive_opt::<I>() {
        Some(input) => input.clone(),
        None => checked(array, &I::DATA_TYPE)?.as_primitive_opt::<I>()?.clone(),
    };
    Some(Arc::new(input.try_unary::<_, O, ()>(|value| convert(value).ok_or(())).ok()?))
}

fn parse<O: ArrowPrimitiveType>(
    array: &ArrayRef,
    read: impl Fn(&str) -> Option<O::Native>,
) -> Option<ArrayRef> {
    let cells = array.as_string_opt::<i32>()?.iter();
    let values = cells.map(|cell| cell.map_or(Some(O::Native::default()), &read));
    let values: Vec<_> = values.collect::<Option<_>>()?;
    Some(Arc::new(PrimitiveArray::<O>::new(values.into(), array.nulls().cloned())))
}
