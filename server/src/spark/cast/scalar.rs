//! The cast of one value that is neither NULL nor nested, as ANSI mode defines it.

use super::decimal::{self, pow10};
use crate::error::{Class, Error, Result};
use crate::spark::text::interval::{self, UnitList};
use crate::spark::text::number::{self, Digits};
use crate::spark::text::{self, datetime};
use crate::spark::types::{MAX_PRECISION, Type};
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone};

pub fn cast(value: &Value, from: &Type, to: &Type, zone: Zone) -> Result<Value> {
    let result = match (value, to) {
        (_, Type::String) => return text::format(value, from, zone).map(Value::Str),
        (Value::Str(text), _) => return parse(text, to, zone),
        (Value::Float(float), Type::Timestamp) if !float.is_finite() => {
            return Err(malformed(&number::format_float(*float), from, to));
        }
        (Value::Float(float), Type::Decimal(precision, scale)) if float.is_finite() => {
            let unscaled = decimal::from_double(*float, *precision, *scale);
            let error = || decimal::out_of_range(&float.to_string(), *precision, *scale);
            Some(Value::Decimal(unscaled.ok_or_else(error)?))
        }
        (Value::Float(float), _) => from_float(*float, to),
        (Value::Int(n), _) if from.is_datetime() && to.is_datetime() => {
            between_datetimes(*n, from, to, zone).map(Value::Int)
        }
        (Value::Int(n), _) if std::mem::discriminant(from) == std::mem::discriminant(to) => {
            Some(truncate(*n, to).into())
        }
        (_, Type::Decimal(precision, scale)) => {
            let (unscaled, from_scale) = exact(value, from)?;
            let text = || number::format_decimal(unscaled, from_scale);
            let error = || decimal::out_of_range(&text(), *precision, *scale);
            let rescaled = decimal::rescale(unscaled, from_scale, *precision, *scale);
            Some(Value::Decimal(rescaled.ok_or_else(error)?))
        }
        _ => from_exact(exact(value, from)?, from, to),
    };
    result.ok_or_else(|| overflow(value, from, to, zone))
}

/// The number that a value stands for, unscaled, and its scale.
fn exact(value: &Value, ty: &Type) -> Result<(i128, u8)> {
    Ok(match ty {
        Type::Boolean => (value.bool()?.into(), 0),
        Type::Decimal(_, scale) => (value.decimal()?, *scale),
        Type::Timestamp | Type::DayTime(_, 3) => (value.int()?.into(), 6),
        Type::Time(_) => (value.int()?.into(), 9),
        _ => ((value.int()? / interval::last_unit(ty)).into(), 0),
    })
}

fn from_exact((unscaled, scale): (i128, u8), from: &Type, to: &Type) -> Option<Value> {
    Some(match to {
        Type::Boolean => (unscaled != 0).into(),
        Type::Double => decimal::to_double(unscaled, scale).into(),
        Type::Float => f64::from(format!("{unscaled}e-{scale}").parse::<f32>().ok()?).into(),
        Type::Timestamp if from.is_integral() => {
            (unscaled as i64).saturating_mul(MICROS_PER_SECOND).into()
        }
        Type::Timestamp if scale > 6 => i64::try_from(unscaled / pow10(scale - 6)).ok()?.into(),
        Type::Timestamp => i64::try_from(unscaled.checked_mul(pow10(6 - scale))?).ok()?.into(),
        Type::YearMonth(..) | Type::DayTime(..) => {
            let amount = unscaled.checked_mul(interval::last_unit(to).into())?;
            narrow(decimal::divide(amount, pow10(scale))?.try_into().ok()?, to)?.into()
        }
        _ if *from == Type::Timestamp => {
            narrow(unscaled.div_euclid(pow10(scale)) as i64, to)?.into()
        }
        _ => narrow((unscaled / pow10(scale)).try_into().ok()?, to)?.into(),
    })
}

fn from_float(float: f64, to: &Type) -> Option<Value> {
    Some(match to {
        Type::Boolean => (float != 0.0).into(),
        Type::Float => f64::from(float as f32).into(),
        Type::Double => float.into(),
        Type::Decimal(..) => Value::Null,
        Type::Timestamp => whole(float * MICROS_PER_SECOND as f64)?.into(),
        _ => narrow(whole(float)?, to)?.into(),
    })
}

/// Drops the fraction. Spark lets 2^63 through, as the largest `BIGINT`.
#[inline]
pub fn whole(float: f64) -> Option<i64> {
    (float.abs() <= i64::MAX as f64).then_some(float as i64)
}

/// The integer, if the type holds it.
pub fn narrow(n: i64, ty: &Type) -> Option<i64> {
    (wrap(n, ty) == n).then_some(n)
}

/// The low bits that the type holds.
pub fn wrap(n: i64, ty: &Type) -> i64 {
    match ty {
        Type::Byte => (n as i8).into(),
        Type::Short => (n as i16).into(),
        Type::Int | Type::YearMonth(..) => (n as i32).into(),
        _ => n,
    }
}

/// Drops what is finer than the last field of an interval, or the last digit of a time.
fn truncate(n: i64, ty: &Type) -> i64 {
    match ty {
        Type::DayTime(_, 3) => n,
        Type::Time(digits) => n - n % pow10(9_u8.saturating_sub(*digits)) as i64,
        _ => n - n % interval::last_unit(ty),
    }
}

#[inline]
pub fn between_datetimes(n: i64, from: &Type, to: &Type, zone: Zone) -> Option<i64> {
    let local = match from {
        Type::Date => n.checked_mul(MICROS_PER_DAY)?,
        Type::Timestamp => zone.to_local(n),
        _ => n,
    };
    Some(match to {
        Type::Date => local.div_euclid(MICROS_PER_DAY),
        Type::Timestamp => zone.to_instant(local),
        _ => local,
    })
}

fn parse(text: &str, to: &Type, zone: Zone) -> Result<Value> {
    let parsed = match *to {
        Type::Binary => Some(text.as_bytes().to_vec().into()),
        Type::Boolean => number::parse_boolean(text).map(Value::Bool),
        Type::Float => number::parse_float::<f32>(text).map(|float| Value::Float(float.into())),
        Type::Double => number::parse_float(text).map(Value::Float),
        Type::Decimal(precision, scale) => {
            let fit = |digits: Digits| to_decimal(text, &digits, precision, scale);
            Digits::parse(text).map(fit).transpose()?
        }
        Type::Date => datetime::parse_date(text).map(Value::Int),
        Type::Timestamp => datetime::parse_timestamp(text, zone).map(Value::Int),
        Type::TimestampNtz => datetime::parse_timestamp_ntz(text).map(Value::Int),
        Type::Time(_) => datetime::parse_time(text).map(|time| truncate(time * 1000, to).into()),
        Type::Interval => Some(UnitList::parse(text).map_or(Value::Null, |list| list.calendar())),
        Type::YearMonth(..) | Type::DayTime(..) => {
            let amount = interval::parse_ansi(text, to);
            Some(amount.ok_or_else(|| malformed_interval(text, to))?.into())
        }
        _ => number::parse_integer(text).and_then(|n| narrow(n, to)).map(Value::Int),
    };
    parsed.ok_or_else(|| malformed(&format!("'{text}'"), &Type::String, to))
}

fn to_decimal(text: &str, digits: &Digits, precision: u8, scale: u8) -> Result<Value> {
    if digits.whole_digits() > MAX_PRECISION.into() {
        let message = format!("The value {text} has more than 38 digits before the point.");
        return Err(Error::new(Class::Arithmetic, "NUMERIC_OUT_OF_SUPPORTED_RANGE", message));
    }
    let unscaled = digits.to_decimal(precision, scale).map(Value::Decimal);
    unscaled.ok_or_else(|| decimal::out_of_range(text, precision, scale))
}

fn malformed(shown: &str, from: &Type, to: &Type) -> Error {
    let class = match to {
        Type::Boolean => Class::Runtime,
        _ if to.is_numeric() => Class::NumberFormat,
        _ => Class::DateTime,
    };
    failure(class, "CAST_INVALID_INPUT", "because it is malformed", shown, from, to)
        .with_parameter("expression", shown)
}

fn overflow(value: &Value, from: &Type, to: &Type, zone: Zone) -> Error {
    let shown = text::literal_sql(value, from, zone).unwrap_or_default();
    failure(Class::Arithmetic, "CAST_OVERFLOW", "due to an overflow", &shown, from, to)
        .with_parameter("value", shown)
}

fn failure(
    class: Class,
    condition: &'static str,
    reason: &str,
    shown: &str,
    from: &Type,
    to: &Type,
) -> Error {
    let (from, to) = (format!("\"{}\"", from.sql()), format!("\"{}\"", to.sql()));
    let message = format!(
        "The value {shown} of the type {from} cannot be cast to {to} {reason}. Use `try_cast` to \
         get NULL instead."
    );
    let error = Error::new(class, condition, message);
    error.with_parameter("sourceType", from).with_parameter("targetType", to)
}

fn malformed_interval(text: &str, to: &Type) -> Error {
    let condition = match to {
        Type::DayTime(..) => "INVALID_INTERVAL_FORMAT.UNMATCHED_FORMAT_STRING_WITH_NOTICE",
        _ => "INVALID_INTERVAL_FORMAT.UNMATCHED_FORMAT_STRING",
    };
    let example = interval::format_ansi(interval::last_unit(to), to);
    let message = format!("Error parsing '{text}' to interval. The form is that of {example}.");
    Error::new(Class::IllegalArgument, condition, message)
}
