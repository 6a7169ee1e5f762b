//! Any value as text: the result of `CAST(... AS STRING)`, and a cell of `show`.

use itertools::Itertools;

use super::{datetime, interval, number};
use crate::error::Result;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::variant::{self, Variant};
use crate::spark::zone::Zone;

/// As `CAST(value AS STRING)`.
pub fn format(value: &Value, ty: &Type, zone: Zone) -> Result<String> {
    print(value, ty, zone, false)
}

/// As `show` prints a cell.
pub fn pretty(value: &Value, ty: &Type, zone: Zone) -> Result<String> {
    print(value, ty, zone, true)
}

/// As Spark 2 cast to a string: every nested value is in square brackets, and a NULL is left out.
pub fn bracketed(value: &Value, ty: &Type, zone: Zone) -> Result<String> {
    let inner = |before: &str, value: &Value, ty: &Type| match value {
        Value::Null => Ok(String::new()),
        _ => bracketed(value, ty, zone).map(|text| format!("{before}{text}")),
    };
    let gap = |at: usize| if at == 0 { "" } else { " " };
    let parts: Result<Vec<String>> = match ty {
        Type::Array(element, _) => {
            value.list()?.iter().enumerate().map(|(at, v)| inner(gap(at), v, element)).collect()
        }
        Type::Map(key, item, _) => (value.entries()?.iter().enumerate())
            .map(|(at, (k, v))| {
                Ok(format!("{} ->{}", inner(gap(at), k, key)?, inner(" ", v, item)?))
            })
            .collect(),
        Type::Struct(fields) => (value.fields()?.iter().zip(fields.iter()).enumerate())
            .map(|(at, (cell, field))| inner(gap(at), cell, &field.ty))
            .collect(),
        _ => return format(value, ty, zone),
    };
    Ok(format!("[{}]", parts?.join(",")))
}

fn print(value: &Value, ty: &Type, zone: Zone, pretty: bool) -> Result<String> {
    let inner = |value: &Value, ty: &Type| print(value, ty, zone, pretty);
    Ok(match (value, ty) {
        (Value::Null, _) => if pretty { "NULL" } else { "null" }.to_owned(),
        (_, Type::Variant) => variant::to_json(Variant::of(value)?, zone)?,
        (Value::Bool(truth), _) => truth.to_string(),
        (Value::Str(text), _) => text.clone(),
        (Value::Bytes(bytes), _) if pretty => format!("[{:02X}]", bytes.iter().format(" ")),
        (Value::Bytes(bytes), _) => String::from_utf8_lossy(bytes).into_owned(),
        (Value::Float(float), Type::Float) => number::format_float(*float as f32),
        (Value::Float(float), _) => number::format_float(*float),
        (Value::Interval { months, days, micros }, _) => {
            interval::format_calendar(*months, *days, *micros)
        }
        (_, Type::Decimal(_, scale)) => number::format_decimal(value.decimal()?, *scale),
        (_, Type::Date) => datetime::format_date(value.int()?),
        (_, Type::Timestamp) => datetime::format_timestamp(zone.to_local(value.int()?)),
        (_, Type::TimestampNtz) => datetime::format_timestamp(value.int()?),
        (_, Type::Time(_)) => datetime::format_time(value.int()? / 1000),
        (_, Type::YearMonth(..) | Type::DayTime(..)) => interval::format_ansi(value.int()?, ty),
        (_, Type::Array(element, _)) => {
            format!("[{}]", listed(value.list()?.iter().map(|item| inner(item, element)))?)
        }
        (_, Type::Map(key, item, _)) => {
            let entry = |(k, v): &_| Ok(format!("{} -> {}", inner(k, key)?, inner(v, item)?));
            format!("{{{}}}", listed(value.entries()?.iter().map(entry))?)
        }
        (_, Type::Struct(fields)) => {
            let cells = value.fields()?.iter().zip(fields.iter());
            format!("{{{}}}", listed(cells.map(|(cell, field)| inner(cell, &field.ty)))?)
        }
        _ => value.int()?.to_string(),
    })
}

pub(super) fn listed(items: impl Iterator<Item = Result<String>>) -> Result<String> {
    items.process_results(|mut items| items.join(", "))
}
