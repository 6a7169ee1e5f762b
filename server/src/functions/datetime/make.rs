//! Dates, timestamps and intervals from their fields.

use std::ops::RangeInclusive;

use super::argument::Argument;
use super::require;
use crate::error::{Class, Error, Result};
use crate::functions::operators::datetime_overflow;
use crate::functions::{Call, Function};
use crate::spark::text::{calendar, datetime};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("make_date", 3..=3, |call| {
        checked(call.expect(&[Type::Int])?, Type::Date, |row| date(row).map(Value::Int))
    }),
    Function::scalar("make_timestamp try_make_timestamp", 1..=7, |call| {
        let has_fields = call.args.len() >= 6;
        timestamp(call, if has_fields { call.settings.timestamp_type() } else { Type::Timestamp })
    }),
    Function::scalar("make_timestamp_ltz try_make_timestamp_ltz", 2..=7, |call| {
        timestamp(call, Type::Timestamp)
    }),
    Function::scalar("make_timestamp_ntz try_make_timestamp_ntz", 2..=6, |call| {
        timestamp(call, Type::TimestampNtz)
    }),
    Function::scalar("make_interval", 0..=7, interval),
    Function::scalar("try_make_interval", 1..=7, interval),
    Function::scalar("make_dt_interval", 0..=4, day_time_interval),
    Function::scalar("make_ym_interval", 0..=2, |call| {
        call.default(0, 0, Type::Int)?.default(1, 0, Type::Int)?.expect(&[Type::Int])?;
        call.strict(Type::YEAR_TO_MONTH, |row| {
            let months = i32::try_from(total(row, &[12, 1])?);
            months.map(Value::from).map_err(|_| interval_overflow())
        })
    }),
];

/// Its unscaled digits are microseconds.
pub const SECONDS: Type = Type::Decimal(16, 6);

/// Fields that make no value are an error in ANSI mode, unless the function is a `try_`.
#[track_caller]
fn checked(
    call: &Call,
    ty: Type,
    make: impl Fn(&[Value]) -> Result<Value> + Send + Sync + 'static,
) -> Result<Typed> {
    if call.settings.ansi && !call.name.starts_with("try_") {
        return call.strict(ty, make);
    }
    let tolerant = move |row: &[Value]| match make(row) {
        Err(error) if error.condition() != Some("INVALID_TIMEZONE") => Ok(Value::Null),
        result => result,
    };
    Ok(call.strict(ty, tolerant)?.nullable(true))
}

pub fn within(name: &str, value: i64, range: RangeInclusive<i64>) -> Result<i64> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (least, most) = range.into_inner();
    let message = format!("Invalid value for {name} (valid values {least} - {most}): {value}.");
    Err(Error::new(Class::DateTime, "DATETIME_FIELD_OUT_OF_BOUNDS.WITH_SUGGESTION", message))
}

fn date(row: &[Value]) -> Result<i64> {
    let year = within("Year", row[0].int()?, -999_999_999..=999_999_999)?;
    let month = within("MonthOfYear", row[1].int()?, 1..=12)?;
    let day = within("DayOfMonth", row[2].int()?, 1..=calendar::days_in_month(year, month))?;
    calendar::days(year, month, day).ok_or_else(datetime_overflow)
}

/// The microseconds since midnight of an hour, a minute and seconds.
pub fn clock(row: &[Value]) -> Result<i64> {
    let hour = within("HourOfDay", row[0].int()?, 0..=23)?;
    let minute = within("MinuteOfHour", row[1].int()?, 0..=59)?;
    let micros = row[2].decimal()? as i64;
    within("SecondOfMinute", micros.div_euclid(1_000_000), 0..=59)?;
    Ok(hour * MICROS_PER_HOUR + minute * MICROS_PER_MINUTE + micros)
}

/// Second 60 is the start of the next minute.
fn clock_with_leap_second(row: &[Value]) -> Result<i64> {
    match row[2].decimal()? {
        60_000_000 => Ok(clock(&[row[0].clone(), row[1].clone(), Value::Decimal(0)])? + 60_000_000),
        60_000_001..61_000_000 => {
            let message = "The fraction of second 60 must be zero. Valid range is [0, 60].";
            Err(Error::new(Class::DateTime, "INVALID_FRACTION_OF_SECOND", message))
        }
        _ => clock(row),
    }
}

/// From six fields, or from a date and perhaps a time; a zone may follow either.
fn timestamp(call: &mut Call, ty: Type) -> Result<Typed> {
    use Type::{Int, String};
    let count = call.args.len();
    let zone_at = match count {
        6.. => call.expect(&[Int, Int, Int, Int, Int, SECONDS, String]).map(|_| 6)?,
        3 if call.name.ends_with("ntz") => return Err(call.wrong_count("2 or 6")),
        ..=3 => date_and_time(call).map(|()| 2)?,
        _ => return Err(call.wrong_count("1 to 3, 6 or 7")),
    };
    let zone = Argument::new(call, zone_at, str::parse);
    let (session_zone, is_instant) = (call.settings.zone, ty == Type::Timestamp);
    checked(call, ty, move |row| {
        let zone = if count > zone_at { *zone.get(row)? } else { session_zone };
        let local = match count {
            1 => datetime::at(row[0].int()?, 0),
            ..=3 => datetime::at(row[0].int()?, row[1].int()? / 1000),
            _ => datetime::at(date(row)?, clock_with_leap_second(&row[3..])?),
        };
        let local = local.ok_or_else(datetime_overflow)?;
        Ok(if is_instant { zone.to_instant(local) } else { local }.into())
    })
}

/// Checks the short form, whose arguments Spark does not convert, and gives it Spark's name.
fn date_and_time(call: &mut Call) -> Result<()> {
    require(call, 0, "\"DATE\"", |ty| *ty == Type::Date)?;
    require(call, 1, "\"TIME\"", |ty| matches!(ty, Type::Time(_)))?;
    require(call, 2, "\"STRING\"", |ty| *ty == Type::String)?;
    if call.name.ends_with("ltz") {
        call.named_as("make_timestamp");
    } else if call.name == "try_make_timestamp_ntz" {
        let inner = call.named_as("make_timestamp_ntz").column_name();
        call.named(format!("try_make_timestamp_ntz({inner})"));
    }
    call.expect(&[Type::Date, Type::Time(6), Type::String]).map(drop)
}

/// Supplies zeros up to the seconds, which come last.
fn interval_fields(call: &mut Call, seconds_at: usize) -> Result<()> {
    for index in 0..seconds_at {
        call.default(index, 0, Type::Int)?.expect_at(index, &Type::Int)?;
    }
    let seconds = Type::Decimal(18, 6);
    call.default(seconds_at, Value::Decimal(0), seconds.clone())?
        .expect_at(seconds_at, &seconds)?;
    Ok(())
}

fn total(fields: &[Value], units: &[i64]) -> Result<i128> {
    let amount = |field: &Value| field.int().map(i128::from).or_else(|_| field.decimal());
    fields.iter().zip(units).map(|(field, unit)| Ok(amount(field)? * i128::from(*unit))).sum()
}

fn interval(call: &mut Call) -> Result<Typed> {
    interval_fields(call, 6)?;
    checked(call, Type::Interval, |row| {
        let overflow = |_| {
            let message = "The interval overflows. Use `try_make_interval` to get NULL instead.";
            Error::new(Class::Arithmetic, "ARITHMETIC_OVERFLOW", message)
        };
        let micros = total(&row[4..], &[MICROS_PER_HOUR, MICROS_PER_MINUTE, 1])?;
        Ok(Value::Interval {
            months: total(row, &[12, 1])?.try_into().map_err(overflow)?,
            days: total(&row[2..], &[7, 1])?.try_into().map_err(overflow)?,
            micros: micros.try_into().map_err(overflow)?,
        })
    })
}

fn day_time_interval(call: &mut Call) -> Result<Typed> {
    interval_fields(call, 3)?;
    call.strict(Type::DAY_TO_SECOND, |row| {
        let micros = total(row, &[MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, 1])?;
        micros.try_into().map(Value::Int).map_err(|_| interval_overflow())
    })
}

fn interval_overflow() -> Error {
    let message = "Integer overflow while operating with intervals.";
    Error::new(Class::Arithmetic, "INTERVAL_ARITHMETIC_OVERFLOW.WITHOUT_SUGGESTION", message)
}
