//! Moving dates and timestamps, and measuring between them.

use super::any_timestamp;
use super::integers::{binary, unary};
use crate::error::{Class, Error, Result};
use crate::functions::operators::{add_to_instant, datetime_overflow};
use crate::functions::{Call, Function};
use crate::spark::cast::{Mode, cast};
use crate::spark::constant;
use crate::spark::text::calendar::{self, civil, days_in_month};
use crate::spark::text::pattern::WEEKDAYS;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{
    MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, Zone,
};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("date_add dateadd", 2..=2, |call| add_days(call, "date_add", 1)),
    Function::scalar("date_sub", 2..=2, |call| add_days(call, "date_sub", -1)),
    Function::scalar("datediff date_diff", 2..=2, |call| {
        binary(call.expect(&[Type::Date])?, "datediff", Type::Int, |end, start| Some(end - start))
    }),
    Function::scalar("add_months", 2..=2, |call| {
        call.expect(&[Type::Date, Type::Int])?;
        binary(call, "add_months", Type::Date, calendar::add_months)
    }),
    Function::scalar("last_day", 1..=1, |call| {
        unary(call.expect(&[Type::Date])?, "last_day", Type::Date, |days| {
            let (year, month, day) = civil(days);
            Some(days - day + days_in_month(year, month))
        })
    }),
    Function::scalar("next_day", 2..=2, next_day),
    Function::scalar("months_between", 2..=3, months_between),
    Function::scalar("timestampadd", 3..=3, timestamp_add),
    Function::scalar("timestampdiff", 3..=3, timestamp_diff),
];

/// A step of the clock or of the calendar.
#[derive(Clone, Copy, Debug)]
pub enum Unit {
    Micros(i64),
    Days(i64),
    Months(i64),
}

impl Unit {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "microsecond" => Self::Micros(1),
            "millisecond" => Self::Micros(1000),
            "second" => Self::Micros(MICROS_PER_SECOND),
            "minute" => Self::Micros(MICROS_PER_MINUTE),
            "hour" => Self::Micros(MICROS_PER_HOUR),
            "day" => Self::Days(1),
            "week" => Self::Days(7),
            "month" => Self::Months(1),
            "quarter" => Self::Months(3),
            "year" => Self::Months(12),
            _ => return None,
        })
    }

    /// Days and months move the zone's wall clock; smaller steps move the instant.
    pub fn add(self, count: i64, instant: i64, zone: Zone) -> Option<i64> {
        let small = |size: i64| i32::try_from(count.checked_mul(size)?).ok().map(i64::from);
        match self {
            Self::Months(size) => add_to_instant(instant, small(size)?, 0, 0, zone),
            Self::Days(size) => add_to_instant(instant, 0, small(size)?, 0, zone),
            Self::Micros(size) => instant.checked_add(count.checked_mul(size)?),
        }
    }

    /// The whole steps from one reading to another.
    pub fn between(self, start: i64, end: i64) -> Option<i64> {
        let steps = |size: i64| (i128::from(end) - i128::from(start)) / i128::from(size);
        match self {
            Self::Micros(size) => steps(size).try_into().ok(),
            Self::Days(size) => steps(size * MICROS_PER_DAY).try_into().ok(),
            Self::Months(size) => {
                let [first, mut last] = [start, end].map(|time| time.div_euclid(MICROS_PER_DAY));
                let [from, to] = [start, end].map(|time| time.rem_euclid(MICROS_PER_DAY));
                last += i64::from(last < first && to > from) - i64::from(last > first && to < from);
                let packed = |(year, month, day)| (year * 12 + month) * 32 + day;
                let days: i64 = packed(civil(last)) - packed(civil(first));
                Some(days / 32 / size)
            }
        }
    }
}

fn add_days(call: &mut Call, name: &str, sign: i64) -> Result<Typed> {
    call.named_as(name).expect_at(0, &Type::Date)?;
    let days = call.arg(1)?;
    match days.ty {
        Type::Byte | Type::Short | Type::Int | Type::Null => call.cast_at(1, &Type::Int)?,
        Type::String if call.settings.ansi => call.cast_at(1, &Type::Int)?,
        Type::String if constant::is_constant(&days.expr) => {
            let number = cast(days, &Type::Int, Mode::Try, call.settings)?;
            if constant::evaluate(&number.expr)?.is_some_and(|value| value.is_null()) {
                let message = format!("The second argument of `{name}` needs to be an integer.");
                return Err(Error::analysis("SECOND_FUNCTION_ARGUMENT_NOT_INTEGER", message));
            }
            call.cast_at(1, &Type::Int)?
        }
        _ => return Err(call.mismatch(1, "(\"INT\" or \"SMALLINT\" or \"TINYINT\")")),
    };
    binary(call, name, Type::Date, move |date, days| Some(date + sign * days))
}

fn next_day(call: &mut Call) -> Result<Typed> {
    let ansi = call.expect(&[Type::Date, Type::String])?.settings.ansi;
    let date = call.strict(Type::Date, move |row| {
        let (date, name) = (row[0].int()?, row[1].str()?);
        let spells = |day: &&str| {
            [&day[..2], &day[..3], day].iter().any(|form| form.eq_ignore_ascii_case(name))
        };
        match WEEKDAYS.iter().position(spells) {
            Some(day) => Ok((date + 7 - calendar::weekday(date - day as i64)).into()),
            None if !ansi => Ok(Value::Null),
            None => {
                let message = format!("Illegal input for day of week: {name}.");
                Err(Error::new(Class::IllegalArgument, "ILLEGAL_DAY_OF_WEEK", message))
            }
        }
    });
    Ok(date?.nullable(true))
}

/// A part of a month is counted in months of 31 days.
fn months_between(call: &mut Call) -> Result<Typed> {
    call.default(2, true, Type::Boolean)?;
    let zone = call.expect(&[Type::Timestamp, Type::Timestamp, Type::Boolean])?.settings.zone;
    let place = move |instant: i64| {
        let date = zone.date_at(instant);
        let (year, month, day) = civil(date);
        let midnight = date.checked_mul(MICROS_PER_DAY).ok_or_else(datetime_overflow)?;
        let seconds = day * 86_400 + (instant - zone.to_instant(midnight)) / MICROS_PER_SECOND;
        Ok::<_, Error>((year * 12 + month, day, day == days_in_month(year, month), seconds))
    };
    call.strict(Type::Double, move |row| {
        let (month, day, is_last, seconds) = place(row[0].int()?)?;
        let (start_month, start_day, start_is_last, start_seconds) = place(row[1].int()?)?;
        let whole = (month - start_month) as f64;
        if day == start_day || (is_last && start_is_last) {
            return Ok(whole.into());
        }
        let months = whole + (seconds - start_seconds) as f64 / (31.0 * 86_400.0);
        Ok(if row[2].bool()? { (months * 1e8 + 0.5).floor() / 1e8 } else { months }.into())
    })
}

fn unit(call: &mut Call) -> Result<Unit> {
    let name = call.expect_at(0, &Type::String)?.constant(0)?;
    let name = name.str().unwrap_or("NULL");
    let adds_days = call.name == "timestampadd" && name.eq_ignore_ascii_case("dayofyear");
    Unit::named(if adds_days { "day" } else { name }).ok_or_else(|| {
        let message = format!(
            "The unit of `{}` must be YEAR, QUARTER, MONTH, WEEK, DAY, HOUR, MINUTE, SECOND, \
             MILLISECOND or MICROSECOND, not '{name}'.",
            call.name
        );
        Error::new(Class::IllegalArgument, "INVALID_PARAMETER_VALUE.DATETIME_UNIT", message)
    })
}

fn timestamp_add(call: &mut Call) -> Result<Typed> {
    let (unit, zone) = (unit(call)?, any_timestamp(call, 2)?);
    call.expect_at(1, &Type::Long)?;
    binary(call, "timestampadd", call.ty(2), move |count, instant| unit.add(count, instant, zone))
}

fn timestamp_diff(call: &mut Call) -> Result<Typed> {
    let unit = unit(call)?;
    let zone = call.expect(&[Type::String, Type::Timestamp])?.settings.zone;
    binary(call, "timestampdiff", Type::Long, move |start, end| {
        unit.between(zone.to_local(start), zone.to_local(end))
    })
}
