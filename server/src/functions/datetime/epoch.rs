//! The present, and counts of days, seconds and their fractions since 1970.

use super::integers::unary;
use super::require;
use crate::error::{Class, Error, Result};
use crate::functions::operators::datetime_overflow;
use crate::functions::{Call, Function};
use crate::spark::cast::decimal;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::MICROS_PER_SECOND;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("current_date curdate", 0..=0, |call| {
        let settings = call.named_as("current_date").settings;
        Typed::literal(settings.zone.date_at(settings.now), Type::Date)
    }),
    Function::scalar("current_timestamp now", 0..=0, |call| {
        Typed::literal(call.settings.now, Type::Timestamp)
    }),
    Function::scalar("localtimestamp", 0..=0, |call| {
        Typed::literal(call.settings.zone.to_local(call.settings.now), Type::TimestampNtz)
    }),
    Function::scalar("unix_date", 1..=1, |call| {
        require(call, 0, "\"DATE\"", |ty| *ty == Type::Date)?;
        unary(call.expect(&[Type::Date])?, "unix_date", Type::Int, Some)
    }),
    Function::scalar("date_from_unix_date", 1..=1, |call| {
        unary(call.expect(&[Type::Int])?, "date_from_unix_date", Type::Date, Some)
    }),
    Function::scalar("unix_seconds", 1..=1, |call| count(call, MICROS_PER_SECOND)),
    Function::scalar("unix_millis", 1..=1, |call| count(call, 1000)),
    Function::scalar("unix_micros", 1..=1, |call| count(call, 1)),
    Function::scalar("timestamp_seconds", 1..=1, timestamp_seconds),
    Function::scalar("timestamp_millis", 1..=1, |call| from_count(call, 1000)),
    Function::scalar("timestamp_micros", 1..=1, |call| from_count(call, 1)),
];

fn count(call: &mut Call, unit: i64) -> Result<Typed> {
    require(call, 0, "\"TIMESTAMP\"", |ty| *ty == Type::Timestamp)?;
    call.cast_at(0, &Type::Timestamp)?;
    unary(call, call.name, Type::Long, move |instant| Some(instant.div_euclid(unit)))
}

fn from_count(call: &mut Call, unit: i64) -> Result<Typed> {
    require(call, 0, "\"INTEGRAL\"", Type::is_integral)?;
    call.cast_at(0, &Type::Long)?;
    unary(call, call.name, Type::Timestamp, move |count| count.checked_mul(unit))
}

fn timestamp_seconds(call: &mut Call) -> Result<Typed> {
    require(call, 0, "\"NUMERIC\"", Type::is_numeric)?;
    match call.ty(0) {
        ty if ty.is_integral() => from_count(call, MICROS_PER_SECOND),
        Type::Decimal(_, scale) => call.strict(Type::Timestamp, move |row| {
            let seconds = row[0].decimal()?;
            if seconds % decimal::pow10(scale.saturating_sub(6)) != 0 {
                let message = "Rounding necessary: a timestamp keeps six digits after the second.";
                return Err(Error::plain(Class::Arithmetic, message));
            }
            let micros = decimal::rescale(seconds, scale, 38, 6).and_then(|n| n.try_into().ok());
            micros.map(Value::Int).ok_or_else(datetime_overflow)
        }),
        _ => {
            let instant = call.expect(&[Type::Double])?.strict(Type::Timestamp, |row| {
                let seconds = row[0].float()?;
                Ok(seconds.is_finite().then_some((seconds * 1e6) as i64).into())
            });
            Ok(instant?.nullable(true))
        }
    }
}
