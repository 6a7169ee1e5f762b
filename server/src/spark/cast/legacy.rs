//! Where casts differ with ANSI mode off: integers wrap around, and other failures give NULL.

use super::decimal::pow10;
use super::scalar::{self, narrow, wrap};
use crate::error::Result;
use crate::spark::text::number;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_SECOND, Zone};

pub fn cast(value: &Value, from: &Type, to: &Type, zone: Zone) -> Result<Value> {
    Ok(match (value, from, to) {
        _ if from.is_interval() || to.is_interval() => scalar::cast(value, from, to, zone)?,
        (Value::Decimal(unscaled), Type::Decimal(_, scale), Type::String) => {
            number::format_decimal_scientific(*unscaled, *scale).into()
        }
        (Value::Int(n), _, Type::Binary) => {
            let width = from.arrow().primitive_width().unwrap_or(8).min(8);
            n.to_be_bytes()[8 - width..].to_vec().into()
        }
        (_, Type::Date, _) if to.is_numeric() || *to == Type::Boolean => Value::Null,
        (Value::Bool(truth), _, Type::Timestamp) => i64::from(*truth).into(),
        (Value::Float(float), _, Type::Timestamp) if float.is_finite() => {
            ((float * MICROS_PER_SECOND as f64) as i64).into()
        }
        (Value::Float(float), _, Type::Long) => (*float as i64).into(),
        (Value::Float(float), ..) if to.is_integral() => wrap((*float as i32).into(), to).into(),
        (Value::Int(n), ..) if from.is_integral() && to.is_integral() => wrap(*n, to).into(),
        (Value::Decimal(unscaled), Type::Decimal(_, scale), _) if to.is_integral() => {
            wrap((unscaled / pow10(*scale)) as i64, to).into()
        }
        (Value::Str(text), ..) if to.is_integral() => {
            number::parse_truncated(text).and_then(|n| narrow(n, to)).into()
        }
        _ => scalar::cast(value, from, to, zone).unwrap_or_default(),
    })
}
