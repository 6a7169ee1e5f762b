//! Dates and timestamps to and from text, with or without a pattern.

use super::argument::Argument;
use super::integers;
use crate::error::{Class, Error, Result};
use crate::spark::cast::{Mode, cast};
use crate::spark::functions::operators::datetime_overflow;
use crate::spark::functions::{Call, Function};
use crate::spark::text::pattern::Pattern;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::MICROS_PER_SECOND;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("to_date try_to_date", 1..=2, |call| convert(call, Type::Date)),
    Function::scalar("to_timestamp try_to_timestamp", 1..=2, |call| {
        convert(call, call.settings.timestamp_type())
    }),
    Function::scalar("to_timestamp_ltz", 1..=2, |call| convert(call, Type::Timestamp)),
    Function::scalar("to_timestamp_ntz", 1..=2, |call| convert(call, Type::TimestampNtz)),
    Function::scalar("unix_timestamp", 0..=2, unix_timestamp),
    Function::scalar("to_unix_timestamp", 1..=2, unix_timestamp),
    Function::scalar("date_format", 2..=2, date_format),
    Function::scalar("from_unixtime", 1..=2, from_unixtime),
];

const USUAL_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";

fn convert(call: &mut Call, to: Type) -> Result<Typed> {
    let mode = if call.name.starts_with("try_") { Mode::Try } else { Mode::of(call.settings) };
    let is_seconds = call.ty(0).is_numeric() && to == Type::Timestamp && call.args.len() == 1;
    if !call.ty(0).is_datetime() && !is_seconds {
        call.expect_at(0, &Type::String)?;
    }
    let source = match call.args.len() {
        1 => call.arg(0)?,
        _ if to == Type::Date => by_pattern(call, Type::Timestamp, mode)?,
        _ => by_pattern(call, to.clone(), mode)?,
    };
    let mode = if source.ty.is_datetime() { Mode::of(call.settings) } else { mode };
    cast(source, &to, mode, call.settings)
}

/// Text is read by the pattern; a date or timestamp needs none.
fn by_pattern(call: &mut Call, to: Type, mode: Mode) -> Result<Typed> {
    call.expect_at(1, &Type::String)?;
    let nullable = mode != Mode::Ansi || call.any_nullable();
    if call.ty(0).is_datetime() {
        return Ok(cast(call.arg(0)?, &to, Mode::Ansi, call.settings)?.nullable(nullable));
    }
    let pattern = Argument::new(call.expect(&[Type::String])?, 1, Pattern::for_parsing);
    let zone = (to == Type::Timestamp).then_some(call.settings.zone);
    let parsed = call.strict(to, move |row| {
        let (text, pattern) = (row[0].str()?, pattern.get(row)?);
        let time = match zone {
            Some(zone) => pattern.parse_timestamp(text, zone),
            None => pattern.parse_timestamp_ntz(text),
        };
        if time.is_some() || mode != Mode::Ansi {
            return Ok(time.into());
        }
        let message = format!(
            "Text '{text}' could not be parsed with the pattern '{}'. Use `try_to_timestamp` or \
             `try_to_date` to get NULL instead.",
            row[1].str()?
        );
        Err(Error::new(Class::DateTime, "CANNOT_PARSE_TIMESTAMP", message))
    });
    Ok(parsed?.nullable(nullable))
}

fn unix_timestamp(call: &mut Call) -> Result<Typed> {
    if call.args.is_empty() {
        call.args.push(call.invoke("current_timestamp", Vec::new())?);
    }
    call.default(1, USUAL_PATTERN, Type::String)?;
    // Spark counts a reading's seconds as if it were in UTC.
    let ty = if call.ty(0) == Type::TimestampNtz { Type::TimestampNtz } else { Type::Timestamp };
    let time = by_pattern(call, ty, Mode::of(call.settings))?;
    let seconds = &Call::new(call.name, vec![time], call.settings);
    integers::unary(seconds, "unix_timestamp", Type::Long, |n| Some(n / MICROS_PER_SECOND))
}

fn date_format(call: &mut Call) -> Result<Typed> {
    let pattern = Argument::new(call.expect_at(1, &Type::String)?, 1, Pattern::new);
    let zone = call.settings.zone;
    if let Type::Time(_) = call.ty(0) {
        return call.strict(Type::String, move |row| {
            pattern.get(row)?.format(row[0].int()? / 1000, zone).map(Value::Str)
        });
    }
    call.expect_at(0, &Type::Timestamp)?.strict(Type::String, move |row| {
        pattern.get(row)?.format_instant(row[0].int()?, zone).map(Value::Str)
    })
}

fn from_unixtime(call: &mut Call) -> Result<Typed> {
    call.default(1, USUAL_PATTERN, Type::String)?.expect(&[Type::Long, Type::String])?;
    let (pattern, zone) = (Argument::new(call, 1, Pattern::new), call.settings.zone);
    let text = call.strict(Type::String, move |row| {
        let instant = row[0].int()?.checked_mul(MICROS_PER_SECOND).ok_or_else(datetime_overflow)?;
        pattern.get(row)?.format_instant(instant, zone).map(Value::Str)
    });
    Ok(text?.nullable(true))
}
