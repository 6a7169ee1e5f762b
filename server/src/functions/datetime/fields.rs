//! The fields of dates, times and intervals, by function and through `extract`.

use arrow::datatypes::{Date32Type, Time64NanosecondType, TimestampMicrosecondType};

use super::{any_timestamp, integers};
use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::constant;
use crate::spark::text::calendar::{civil, day_of_year, weekday};
use crate::spark::text::pattern::{MONTHS, WEEKDAYS};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("year", 1..=1, |call| of_date(call, "year", |days| civil(days).0)),
    Function::scalar("quarter", 1..=1, |call| {
        of_date(call, "quarter", |days| (civil(days).1 + 2) / 3)
    }),
    Function::scalar("month", 1..=1, |call| of_date(call, "month", |days| civil(days).1)),
    Function::scalar("day dayofmonth", 1..=1, |call| of_date(call, "day", |days| civil(days).2)),
    Function::scalar("dayofyear", 1..=1, |call| of_date(call, "dayofyear", day_of_year)),
    Function::scalar("weekday", 1..=1, |call| of_date(call, "weekday", weekday)),
    Function::scalar("dayofweek", 1..=1, |call| {
        of_date(call, "dayofweek", |days| weekday(days + 1) + 1)
    }),
    Function::scalar("weekofyear", 1..=1, |call| {
        of_date(call, "weekofyear", |days| (day_of_year(thursday(days)) + 6) / 7)
    }),
    Function::scalar("dayname", 1..=1, |call| short_name(call, WEEKDAYS, weekday)),
    Function::scalar("monthname", 1..=1, |call| short_name(call, MONTHS, |days| civil(days).1 - 1)),
    Function::scalar("hour", 1..=1, |call| of_clock(call, "hour", |time| time / MICROS_PER_HOUR)),
    Function::scalar("minute", 1..=1, |call| {
        of_clock(call, "minute", |time| time / MICROS_PER_MINUTE % 60)
    }),
    Function::scalar("second", 1..=1, |call| {
        of_clock(call, "second", |time| time / MICROS_PER_SECOND % 60)
    }),
    Function::scalar("extract date_part datepart", 2..=2, extract),
];

const SECONDS: Type = Type::Decimal(8, 6);

/// An ISO week belongs to the year of its Thursday.
fn thursday(days: i64) -> i64 {
    days - weekday(days) + 3
}

fn of_date(
    call: &mut Call,
    name: &str,
    field: impl Fn(i64) -> i64 + Send + Sync + 'static,
) -> Result<Typed> {
    Ok(integers::field::<Date32Type>(call.expect(&[Type::Date])?, name, field))
}

/// The field is given the microseconds since midnight.
fn of_clock(
    call: &mut Call,
    name: &str,
    field: impl Fn(i64) -> i64 + Send + Sync + 'static,
) -> Result<Typed> {
    if let Type::Time(_) = call.ty(0) {
        return Ok(integers::field::<Time64NanosecondType>(call, name, move |n| field(n / 1000)));
    }
    let zone = any_timestamp(call, 0)?;
    Ok(integers::field::<TimestampMicrosecondType>(call, name, move |instant| {
        field(zone.to_local(instant).rem_euclid(MICROS_PER_DAY))
    }))
}

fn short_name(call: &mut Call, names: &'static [&str], index: fn(i64) -> i64) -> Result<Typed> {
    call.expect(&[Type::Date])?.strict(Type::String, move |row| {
        Ok(names.get(index(row[0].int()?) as usize).map(|name| &name[..3]).into())
    })
}

fn extract(call: &mut Call) -> Result<Typed> {
    let (field, source) = (call.arg(0)?, call.arg(1)?);
    if call.name != "date_part" {
        call.named(format!("{}({} FROM {})", call.name, field.name, source.name));
    }
    if !constant::is_constant(&field.expr) {
        let message = format!("The field of `{}` must be a constant string.", call.name);
        return Err(Error::analysis("NON_FOLDABLE_ARGUMENT", message));
    }
    let Value::Str(written) = call.expect_at(0, &Type::String)?.constant(0)? else {
        return Typed::literal(Value::Null, Type::Double);
    };
    let unknown = || {
        let message = format!("Cannot extract `{written}` from \"{}\".", source.name);
        Error::analysis("INVALID_EXTRACT_FIELD", message)
    };
    let field = canonical(&written).ok_or_else(unknown)?;
    let inner = &mut Call::new(field, vec![source.clone()], call.settings);
    match (field, &source.ty) {
        (_, ty) if ty.is_interval() => of_interval(inner).ok_or_else(unknown)?,
        ("second", _) => {
            let micros = of_clock(inner, "microsecond", |time| time % MICROS_PER_MINUTE)?;
            inner.args = vec![micros];
            inner.strict(SECONDS, |row| Ok(Value::Decimal(row[0].int()?.into())))
        }
        (_, Type::Time(_)) if !matches!(field, "hour" | "minute") => Err(unknown()),
        ("yearofweek", _) => of_date(inner, field, |days| civil(thursday(days)).0),
        ("dayofweek_iso", _) => of_date(inner, field, |days| weekday(days) + 1),
        _ => call.invoke(field, vec![source.clone()]),
    }
}

fn canonical(field: &str) -> Option<&'static str> {
    Some(match field.to_ascii_lowercase().as_str() {
        "year" | "y" | "years" | "yr" | "yrs" => "year",
        "yearofweek" => "yearofweek",
        "quarter" | "qtr" => "quarter",
        "month" | "mon" | "mons" | "months" => "month",
        "week" | "w" | "weeks" => "weekofyear",
        "day" | "d" | "days" => "day",
        "dayofweek" | "dow" => "dayofweek",
        "dayofweek_iso" | "dow_iso" => "dayofweek_iso",
        "doy" => "dayofyear",
        "hour" | "h" | "hours" | "hr" | "hrs" => "hour",
        "minute" | "m" | "min" | "mins" | "minutes" => "minute",
        "second" | "s" | "sec" | "seconds" | "secs" => "second",
        _ => return None,
    })
}

/// The field that the call is named for, if the interval's type has it.
fn of_interval(call: &Call) -> Option<Result<Typed>> {
    type Part = fn(i64, i64, i64) -> i64;
    let (in_months, place, ty, part): (_, _, _, Part) = match call.name {
        "year" => (true, 0, Type::Int, |months, _, _| months / 12),
        "month" => (true, 1, Type::Byte, |months, _, _| months % 12),
        "day" => (false, 0, Type::Int, |_, days, micros| days + micros / MICROS_PER_DAY),
        "hour" => (false, 1, Type::Byte, |_, _, micros| micros / MICROS_PER_HOUR % 24),
        "minute" => (false, 2, Type::Byte, |_, _, micros| micros / MICROS_PER_MINUTE % 60),
        "second" => (false, 3, SECONDS, |_, _, micros| micros % MICROS_PER_MINUTE),
        _ => return None,
    };
    let present = match call.ty(0) {
        Type::YearMonth(first, last) => in_months && (first..=last).contains(&place),
        Type::DayTime(first, last) => !in_months && (first..=last).contains(&place),
        _ => true,
    };
    let is_seconds = ty == SECONDS;
    present.then(|| {
        call.strict(ty, move |row| {
            let number = match row[0] {
                Value::Interval { months, days, micros } => {
                    part(months.into(), days.into(), micros)
                }
                ref amount => part(amount.int()?, 0, amount.int()?),
            };
            Ok(if is_seconds { Value::Decimal(number.into()) } else { number.into() })
        })
    })
}
