//! Writes a time by a legacy pattern.

use super::fields::{Field, SECONDS_PER_DAY};
use super::{Flavor, LegacyPattern, Part};
use crate::error::Result;
use crate::spark::text::julian;
use crate::spark::text::pattern::zone_name;
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone};

/// Before this instant, Java's old calendar has today's standard time in every zone.
const YEAR_1900: i64 = -25_567 * MICROS_PER_DAY;

pub fn write(pattern: &LegacyPattern, instant: i64, zone: Zone) -> Result<String> {
    let (local, is_fast) = (zone.to_local(instant), pattern.flavor == Flavor::Fast);
    let (days, time) = (local.div_euclid(MICROS_PER_DAY), local.rem_euclid(MICROS_PER_DAY));
    let reading = julian::from_gregorian(days) * SECONDS_PER_DAY + time / MICROS_PER_SECOND;
    let mut text = String::with_capacity(32);
    for part in &pattern.parts {
        match *part {
            Part::Literal(symbol) => text.push(symbol),
            Part::Number(field, count) => {
                let is_year = matches!(field, Field::Year | Field::WeekYear);
                let (value, width) = match field.at(reading) {
                    year if is_year && count == 2 => (year % 100, 2),
                    year if is_year && is_fast => (year, count.max(4)),
                    _ if field == Field::Tick => {
                        let micros = time % MICROS_PER_SECOND;
                        (micros * pattern.ticks_per_second / MICROS_PER_SECOND, count)
                    }
                    value => (value, count),
                };
                let digits = value.to_string();
                text.extend(std::iter::repeat_n('0', width.saturating_sub(digits.len())));
                text += &digits;
            }
            Part::Name(field, count) => {
                let (names, least) = field.names();
                let name = names.get((field.at(reading) - least) as usize).unwrap_or(&"");
                text += name.get(..3).filter(|_| count < 4).unwrap_or(name);
            }
            Part::Zone(letter, count) => {
                let instant = if instant < YEAR_1900 { zone.in_standard_time() } else { instant };
                let offset = zone.offset_at(instant) / 60;
                let (sign, minutes) = (if offset < 0 { '-' } else { '+' }, offset.abs());
                let signed = |colon| format!("{sign}{:02}{colon}{:02}", minutes / 60, minutes % 60);
                text += &match (letter, count, is_fast) {
                    ('z', ..) if matches!(zone, Zone::Fixed(seconds) if seconds != 0) => {
                        format!("GMT{}", signed(":"))
                    }
                    ('z', ..) => zone_name(zone, instant, count >= 4)?,
                    ('X', ..) | ('Z', 2, true) if offset == 0 => "Z".to_owned(),
                    ('X', 1, _) => format!("{sign}{:02}", minutes / 60),
                    ('X', 3, _) | ('Z', 2.., true) => signed(":"),
                    _ => signed(""),
                };
            }
        }
    }
    Ok(text)
}
