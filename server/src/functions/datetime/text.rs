//! Dates and timestamps to and from text, with or without a pattern.

use std::sync::Arc;

use arrow::array::{AsArray, StringArray, TimestampMicrosecondArray};
use arrow::datatypes::TimestampMicrosecondType;

use super::argument::Argument;
use super::{integers, require};
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::cast::{Mode, cast};
use crate::spark::settings::Policy;
use crate::spark::text::formatter::Formatter;
use crate::spark::text::legacy::{Flavor, disputed};
use crate::spark::text::pattern::Pattern;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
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
    if call.ty(0) == Type::Date {
        call.cast_at(0, &Type::Timestamp)?;
    }
    if call.ty(0).is_datetime() {
        // Between the two kinds of timestamp, Spark keeps the count of microseconds.
        let time = &Call::new(call.name, vec![call.arg(0)?], call.settings);
        return Ok(integers::unary(time, "same_micros", to, Some)?.nullable(nullable));
    }
    let (has_zone, arrow) = (to == Type::Timestamp, to.arrow());
    let (zone, now) = (call.settings.zone, call.settings.now);
    let policy = match call.settings.time_parser {
        // Spark 2 had no TIMESTAMP_NTZ.
        Policy::Legacy if !has_zone => Policy::Corrected,
        policy => policy,
    };
    let pattern = Argument::new(call.expect(&[Type::String])?, 1, move |text| {
        Formatter::new(text, policy, Flavor::Simple, Pattern::for_parsing)
    });
    let parse = move |text: &str, written: &str| {
        let pattern = pattern.of(written)?;
        let time = match has_zone {
            true => pattern.parse_timestamp(text, zone, now),
            false => pattern.parse_timestamp_ntz(text, now),
        };
        if time.is_none() && pattern.is_disputed(text, zone, now) {
            return Err(disputed(text));
        }
        if time.is_some() || mode != Mode::Ansi {
            return Ok(time);
        }
        let message = format!(
            "Text '{text}' could not be parsed with the pattern '{written}'. Use \
             `try_to_timestamp` or `try_to_date` to get NULL instead."
        );
        Err(Error::new(Class::DateTime, "CANNOT_PARSE_TIMESTAMP", message))
    };
    let parsed = call.arrays(to, move |args| {
        let rows = args[0].as_string::<i32>().iter().zip(args[1].as_string::<i32>());
        let times =
            rows.map(|(text, written)| text.zip(written).map_or(Ok(None), |(t, w)| parse(t, w)));
        let times = times.collect::<Result<TimestampMicrosecondArray>>()?;
        Ok(Arc::new(times.with_data_type(arrow.clone())))
    });
    Ok(parsed?.nullable(nullable))
}

fn unix_timestamp(call: &mut Call) -> Result<Typed> {
    if call.args.is_empty() {
        call.args.push(call.invoke("current_timestamp", Vec::new())?);
    }
    call.default(1, USUAL_PATTERN, Type::String)?;
    require(call, 0, "\"STRING\" or \"TIMESTAMP\"", |ty| ty.is_datetime() || *ty == Type::String)?;
    // Spark counts a reading's seconds as if it were in UTC.
    let ty = if call.ty(0) == Type::TimestampNtz { Type::TimestampNtz } else { Type::Timestamp };
    let time = by_pattern(call, ty, Mode::of(call.settings))?;
    let seconds = &Call::new(call.name, vec![time], call.settings);
    integers::unary(seconds, "unix_timestamp", Type::Long, |n| Some(n / MICROS_PER_SECOND))
}

fn date_format(call: &mut Call) -> Result<Typed> {
    let (zone, policy) = (call.settings.zone, call.settings.time_parser);
    let pattern = Argument::new(call.expect(&[Type::Timestamp, Type::String])?, 1, move |text| {
        Formatter::new(text, policy, Flavor::Simple, Pattern::new)
    });
    call.arrays(Type::String, move |args| {
        let instants = args[0].as_primitive::<TimestampMicrosecondType>().iter();
        let texts = instants.zip(args[1].as_string::<i32>()).map(|(instant, written)| {
            let format = |(instant, written)| pattern.of(written)?.format_instant(instant, zone);
            instant.zip(written).map(format).transpose()
        });
        Ok(Arc::new(texts.collect::<Result<StringArray>>()?))
    })
}

fn from_unixtime(call: &mut Call) -> Result<Typed> {
    call.default(1, USUAL_PATTERN, Type::String)?.expect(&[Type::Long, Type::String])?;
    let instant = call.invoke("timestamp_seconds", vec![call.arg(0)?])?;
    Ok(call.invoke("date_format", vec![instant, call.arg(1)?])?.nullable(true))
}
