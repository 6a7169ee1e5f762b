//! Any value as text: the result of `CAST(... AS STRING)`, and a cell of `show`.

use itertools::Itertools;

use super::{datetime, interval, number};
use crate::error::Result;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::Zone;

/// As `CAST(value AS STRING)`.
pub fn format(value: &Value, ty: &Type, zone: Zone) -> Result<String> {
    print(value, ty, zone, false)
}

/// As `show` prints a cell.
pub fn pretty(value: &Value, ty: &Type, zone: Zone) -> Result<String> {
    print(value, ty, zone, true)
}

fn print(value: &Value, ty: &Type, zone: Zone, pretty: bool) -> Result<String> {
    let inner = |value: &Value, ty: &Type| print(value, ty, zone, pretty);
    Ok(match (value, ty) {
        (Value::Null, _) => if pretty { "NULL" } else { "null" }.to_owned(),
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
