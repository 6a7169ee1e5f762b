//! SQL literals: reading the typed ones, and writing any of them for column names and errors.

use itertools::Itertools;

use super::interval::{self, UnitList};
use super::print::listed;
use super::{datetime, format, number};
use crate::error::{Class, Error, Result};
use crate::spark::settings::Settings;
use crate::spark::switch::Switch;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

/// The name of a column that holds this literal: strings have no quotes and numbers no suffix.
pub fn literal_name(value: &Value, ty: &Type, zone: Zone) -> Result<String> {
    match (value, ty) {
        (Value::Decimal(unscaled), Type::Decimal(_, scale)) => {
            Ok(number::format_decimal_scientific(*unscaled, *scale))
        }
        (Value::Null, _) => Ok("NULL".to_owned()),
        _ if ty.is_numeric() || *ty == Type::String => format(value, ty, zone),
        _ => literal_sql(value, ty, zone),
    }
}

/// The value as SQL would write it.
pub fn literal_sql(value: &Value, ty: &Type, zone: Zone) -> Result<String> {
    let inner = |value: &Value, ty: &Type| literal_sql(value, ty, zone);
    let text = || format(value, ty, zone);
    Ok(match ty {
        _ if value.is_null() => "NULL".to_owned(),
        Type::String => format!("'{}'", value.str()?.replace('\\', r"\\").replace('\'', r"\'")),
        Type::Binary => format!("X'{:02X}'", value.bytes()?.iter().format("")),
        Type::Byte => text()? + "Y",
        Type::Short => text()? + "S",
        Type::Long => text()? + "L",
        Type::Double if value.float()?.is_finite() => text()? + "D",
        Type::Float | Type::Double => format!("CAST('{}' AS {})", text()?, ty.sql()),
        Type::Decimal(..) => literal_name(value, ty, zone)? + "BD",
        Type::Time(_) => format!("TIME '{}'", text()?),
        Type::Date | Type::Timestamp | Type::TimestampNtz | Type::Interval => {
            format!("{} '{}'", ty.sql(), text()?)
        }
        Type::Array(element, _) => {
            format!("ARRAY({})", listed(value.list()?.iter().map(|item| inner(item, element)))?)
        }
        Type::Map(key, item, _) => {
            let entries = value.entries()?.iter();
            format!("MAP({})", listed(entries.flat_map(|(k, v)| [inner(k, key), inner(v, item)]))?)
        }
        Type::Struct(fields) => {
            let cells = fields.iter().zip(value.fields()?);
            let pairs =
                cells.flat_map(|(f, cell)| [Ok(format!("'{}'", f.name)), inner(cell, &f.ty)]);
            format!("NAMED_STRUCT({})", listed(pairs)?)
        }
        _ => text()?,
    })
}

/// Reads the text of `DATE '...'` and its kin. No type means a plain `TIMESTAMP`, and
/// [`Type::Interval`] a list of units, which takes the ANSI interval type that spans them.
pub fn typed_literal(text: &str, ty: Option<&Type>, settings: &Settings) -> Result<(Value, Type)> {
    let ty = match ty {
        Some(ty) => ty.clone(),
        None if datetime::has_zone(text) => Type::Timestamp,
        None => settings.timestamp_type(),
    };
    let invalid = || {
        let message =
            format!("The value of the typed literal \"{}\" is invalid: '{text}'.", ty.sql());
        Error::new(Class::Parse, "INVALID_TYPED_LITERAL", message)
    };
    let special = || datetime::special_instant(text, settings.zone, settings.now);
    let special_local = || match special() == Some(0) {
        true => Some(0),
        false => special().map(|instant| settings.zone.to_local(instant)),
    };
    let number = match ty {
        Type::Date => datetime::parse_date(text)
            .or_else(|| special_local().map(|local| local.div_euclid(MICROS_PER_DAY))),
        Type::Timestamp => datetime::parse_timestamp(text, settings.zone).or_else(special),
        Type::TimestampNtz => datetime::parse_timestamp_ntz(text).or_else(special_local),
        Type::Time(_) => datetime::parse_time(text).map(|micros| micros * 1000),
        Type::YearMonth(..) | Type::DayTime(..) => {
            if matches!(ty, Type::DayTime(..)) {
                settings.switches.refuse(Switch::OldDayTimeText, "INTERVAL ... TO")?;
            }
            let amount = interval::parse_ansi(text, &ty).ok_or_else(invalid)?;
            if settings.switches.has(Switch::CalendarIntervals) {
                let (months, time) = if matches!(ty, Type::YearMonth(..)) {
                    (amount as i32, 0)
                } else {
                    (0, amount)
                };
                let (days, micros) = ((time / MICROS_PER_DAY) as i32, time % MICROS_PER_DAY);
                return Ok((Value::Interval { months, days, micros }, Type::Interval));
            }
            Some(amount)
        }
        Type::Interval if settings.switches.has(Switch::CalendarIntervals) => {
            let UnitList { months, days, micros, .. } =
                UnitList::parse(text).ok_or_else(invalid)?;
            return Ok((Value::Interval { months, days, micros }, ty));
        }
        Type::Interval => {
            return UnitList::parse(text).ok_or_else(invalid)?.ansi().ok_or_else(|| {
                let message = format!(
                    "INTERVAL '{text}' mixes year-month and day-time fields, or is too long. Add \
                     the parts one by one, or use make_interval."
                );
                Error::plain(Class::Parse, message)
            });
        }
        _ => None,
    };
    Ok((number.ok_or_else(invalid)?.into(), ty))
}
