//! The start of the year, hour or other period in which a date or timestamp falls.

use super::argument::Argument;
use super::integers::unary;
use super::shift::Unit;
use crate::error::Result;
use crate::functions::operators::datetime_overflow;
use crate::functions::{Call, Function};
use crate::spark::text::calendar;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

pub const FUNCTIONS: &[Function] =
    &[Function::scalar("trunc", 2..=2, trunc), Function::scalar("date_trunc", 2..=2, date_trunc)];

/// An unknown period gives NULL.
fn period(name: &str) -> Result<Option<Unit>> {
    Ok(Unit::named(match name.to_ascii_lowercase().as_str() {
        "yyyy" | "yy" => "year",
        "mon" | "mm" => "month",
        "dd" => "day",
        _ => name,
    }))
}

fn first_day(days: i64, period: Unit) -> Option<i64> {
    match period {
        Unit::Days(7) => Some(days - calendar::weekday(days)),
        Unit::Months(size) => {
            let (year, month, _) = calendar::civil(days);
            calendar::days(year, month - (month - 1) % size, 1)
        }
        _ => None,
    }
}

fn first_instant(instant: i64, period: Unit, zone: Zone) -> Option<i64> {
    let size = match period {
        Unit::Micros(size) => size,
        Unit::Days(1) => MICROS_PER_DAY,
        _ => {
            let midnight = first_day(zone.date_at(instant), period)?.checked_mul(MICROS_PER_DAY)?;
            return Some(zone.to_instant(midnight));
        }
    };
    let local = zone.to_local(instant);
    let start = local.checked_sub(local.rem_euclid(size))?;
    Some(zone.to_instant_keeping(start, zone.offset_at(instant)))
}

fn trunc(call: &mut Call) -> Result<Typed> {
    let period = Argument::new(call.expect(&[Type::Date, Type::String])?, 1, period);
    let date = match period.constant {
        Some(Some(period @ (Unit::Days(7) | Unit::Months(_)))) => {
            let swapped = &Call::new(call.name, vec![call.arg(1)?, call.arg(0)?], call.settings);
            unary(swapped, "trunc", Type::Date, move |days| first_day(days, period))
        }
        _ => call.strict(Type::Date, move |row| {
            let days = row[0].int()?;
            Ok(period.get(row)?.and_then(|period| first_day(days, period)).into())
        }),
    };
    Ok(date?.nullable(true))
}

fn date_trunc(call: &mut Call) -> Result<Typed> {
    let period = Argument::new(call.expect(&[Type::String, Type::Timestamp])?, 0, period);
    let zone = call.settings.zone;
    let instant = match period.constant {
        Some(Some(period)) => unary(call, "date_trunc", Type::Timestamp, move |instant| {
            first_instant(instant, period, zone)
        }),
        _ => call.strict(Type::Timestamp, move |row| {
            let Some(period) = *period.get(row)? else { return Ok(Value::Null) };
            first_instant(row[1].int()?, period, zone).map(Value::Int).ok_or_else(datetime_overflow)
        }),
    };
    Ok(instant?.nullable(true))
}
