//! The functions of the `TIME` type.

use super::argument::Argument;
use super::integers::unary;
use super::make::{self, SECONDS};
use super::shift::Unit;
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::text::datetime;
use crate::spark::text::pattern::Pattern;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::MICROS_PER_DAY;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("current_time", 0..=1, current_time),
    Function::scalar("make_time", 3..=3, |call| {
        call.expect(&[Type::Int, Type::Int, SECONDS])?;
        Ok(call.strict(TIME, |row| Ok((make::clock(row)? * 1000).into()))?.nullable(true))
    }),
    Function::scalar("to_time try_to_time", 1..=2, to_time),
    Function::scalar("time_trunc", 2..=2, time_trunc),
    Function::scalar("time_diff", 3..=3, |call| {
        let unit = Argument::new(call.expect(&[Type::String, TIME])?, 0, nanos_in);
        let steps =
            move |row: &[Value]| Ok(((row[2].int()? - row[1].int()?) / *unit.get(row)?).into());
        Ok(call.strict(Type::Long, steps)?.nullable(true))
    }),
    Function::scalar("time_from_seconds", 1..=1, |call| {
        from_micros(call.expect(&[Type::Decimal(38, 6)])?, 1)
    }),
    Function::scalar("time_from_millis", 1..=1, |call| {
        from_micros(call.expect(&[Type::Long])?, 1000)
    }),
    Function::scalar("time_from_micros", 1..=1, |call| from_micros(call.expect(&[Type::Long])?, 1)),
    Function::scalar("time_to_seconds", 1..=1, |call| {
        let seconds = |row: &[Value]| Ok(Value::Decimal((row[0].int()? / 1000).into()));
        Ok(call.expect(&[TIME])?.strict(Type::Decimal(14, 6), seconds)?.nullable(true))
    }),
    Function::scalar("time_to_millis", 1..=1, |call| count(call, 1_000_000)),
    Function::scalar("time_to_micros", 1..=1, |call| count(call, 1000)),
];

const TIME: Type = Type::Time(6);

fn current_time(call: &mut Call) -> Result<Typed> {
    let digits = call.default(0, 6, Type::Int)?.expect(&[Type::Int])?.constant(0)?;
    let Value::Int(digits @ 0..=6) = digits else {
        let detail = "The precision must be between 0 and 6.";
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", detail));
    };
    let nanos = call.settings.zone.to_local(call.settings.now).rem_euclid(MICROS_PER_DAY) * 1000;
    Typed::literal(nanos - nanos % 10_i64.pow(9 - digits as u32), Type::Time(digits as u8))
}

fn to_time(call: &mut Call) -> Result<Typed> {
    let tolerant = call.name == "try_to_time";
    super::require(call, 0, "\"STRING\"", |ty| *ty == Type::String)?;
    let pattern = Argument::new(call.expect(&[Type::String])?, 1, Pattern::for_parsing);
    if tolerant {
        let inner = call.named_as("to_time").column_name();
        call.named(format!("try_to_time({inner})"));
    }
    let time = call.strict(TIME, move |row| {
        let text = row[0].str()?;
        let micros = match row.len() {
            1 => datetime::parse_time(text),
            _ => pattern.get(row)?.parse_time(text),
        };
        if micros.is_some() || tolerant {
            return Ok(micros.map(|micros| micros * 1000).into());
        }
        let message = format!("The input '{text}' cannot be parsed to a TIME value.");
        Err(Error::new(Class::DateTime, "CANNOT_PARSE_TIME", message))
    });
    Ok(time?.nullable(true))
}

fn nanos_in(unit: &str) -> Result<i64> {
    if let Some(Unit::Micros(micros)) = Unit::named(unit) {
        return Ok(micros * 1000);
    }
    let message =
        format!("The unit must be HOUR, MINUTE, SECOND, MILLISECOND or MICROSECOND, not '{unit}'.");
    Err(Error::new(Class::IllegalArgument, "INVALID_PARAMETER_VALUE.TIME_UNIT", message))
}

fn time_trunc(call: &mut Call) -> Result<Typed> {
    let ty = Some(call.ty(1)).filter(|ty| matches!(ty, Type::Time(_))).unwrap_or(TIME);
    let unit = Argument::new(call.expect(&[Type::String, ty.clone()])?, 0, nanos_in);
    let time = call.strict(ty, move |row| {
        let nanos = row[1].int()?;
        Ok((nanos - nanos % *unit.get(row)?).into())
    });
    Ok(time?.nullable(true))
}

fn from_micros(call: &Call, unit: i128) -> Result<Typed> {
    let time = call.strict(TIME, move |row| {
        let micros = row[0].int().map(i128::from).or_else(|_| row[0].decimal())? * unit;
        let micros = micros.try_into().unwrap_or(i64::MAX);
        Ok((make::within("MicroOfDay", micros, 0..=MICROS_PER_DAY - 1)? * 1000).into())
    });
    Ok(time?.nullable(true))
}

fn count(call: &mut Call, unit: i64) -> Result<Typed> {
    call.expect(&[TIME])?;
    Ok(unary(call, call.name, Type::Long, move |nanos| Some(nanos / unit))?.nullable(true))
}
