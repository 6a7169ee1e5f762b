//! Datetime patterns as Spark 2 took them, for `spark.sql.legacy.timeParserPolicy=LEGACY`.
//!
//! A number may have any width, text after the pattern's end is ignored, weeks begin on Sunday, and
//! the calendar is Julian before October 1582.

mod fields;
mod read;
mod write;

use fields::Field;

use super::datetime;
use crate::error::{Error, Result};
use crate::spark::record::excerpt;
use crate::spark::zone::Zone;

/// The two Java classes that Spark uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavor {
    /// `SimpleDateFormat`, in functions. It refuses February 30, and `S` counts milliseconds.
    Simple,
    /// `FastDateFormat`, in CSV and JSON. February 30 is in March, and `S` is a decimal place.
    Fast,
}

#[derive(Clone, Debug)]
pub struct LegacyPattern {
    parts: Vec<Part>,
    flavor: Flavor,
    /// What the number under `S` counts.
    ticks_per_second: i64,
}

#[derive(Clone, Copy, Debug)]
enum Part {
    Literal(char),
    /// A field, with how often its letter is repeated.
    Number(Field, usize),
    Name(Field, usize),
    /// `z`, `Z` or `X`.
    Zone(char, usize),
}

impl LegacyPattern {
    pub fn new(text: &str, flavor: Flavor) -> Result<Self> {
        let invalid = |reason: String| {
            let message = format!("The datetime pattern '{text}' is invalid: {reason}.");
            Error::runtime("INVALID_DATETIME_PATTERN.WITH_SUGGESTION", message)
        };
        let (mut parts, mut quoted, mut chars) = (Vec::new(), false, text.chars().peekable());
        while let Some(symbol) = chars.next() {
            if symbol == '\'' && chars.next_if_eq(&'\'').is_none() {
                quoted = !quoted;
            } else if quoted || !symbol.is_ascii_alphabetic() {
                parts.push(Part::Literal(symbol));
            } else {
                let count = 1 + std::iter::from_fn(|| chars.next_if_eq(&symbol)).count();
                let unknown = || format!("'{}' is no field", symbol.to_string().repeat(count));
                parts.push(letters(symbol, count).ok_or_else(|| invalid(unknown()))?);
            }
        }
        if quoted {
            return Err(invalid("a quote is not closed".into()));
        }
        let places = if flavor == Flavor::Fast { text.matches('S').count().min(12) } else { 3 };
        Ok(Self { parts, flavor, ticks_per_second: 10_i64.pow(places as u32) })
    }

    /// An instant. A zone in the text overrides `zone`, and `now` places a year of two digits.
    pub fn parse_timestamp(&self, text: &str, zone: Zone, now: i64) -> Option<i64> {
        read::read(self, text, zone, now)
    }

    pub fn parse_date(&self, text: &str, zone: Zone, now: i64) -> Option<i64> {
        self.parse_timestamp(text, zone, now).map(|instant| zone.date_at(instant))
    }

    pub fn format_instant(&self, instant: i64, zone: Zone) -> Result<String> {
        write::write(self, instant, zone)
    }

    pub fn format_date(&self, days: i64, zone: Zone) -> Result<String> {
        let midnight = datetime::at(days, 0);
        let midnight = midnight.ok_or_else(|| Error::invalid("The date is too far to format."))?;
        self.format_instant(zone.to_instant(midnight), zone)
    }
}

fn letters(letter: char, count: usize) -> Option<Part> {
    let number = |field| Part::Number(field, count);
    Some(match letter {
        'G' => Part::Name(Field::Era, count),
        'M' | 'L' if count > 2 => Part::Name(Field::Month, count),
        'E' => Part::Name(Field::Weekday, count),
        'a' => Part::Name(Field::HalfDay, count),
        'y' => number(Field::Year),
        'Y' => number(Field::WeekYear),
        'M' | 'L' => number(Field::Month),
        'w' => number(Field::WeekOfYear),
        'W' => number(Field::WeekOfMonth),
        'D' => number(Field::DayOfYear),
        'd' => number(Field::Day),
        'F' => number(Field::WeekdayInMonth),
        'u' => number(Field::Weekday),
        'H' => number(Field::Hour),
        'k' => number(Field::ClockHour),
        'K' => number(Field::HourOfHalf),
        'h' => number(Field::ClockHourOfHalf),
        'm' => number(Field::Minute),
        's' => number(Field::Second),
        'S' => number(Field::Tick),
        'X' if count > 3 => return None,
        'z' | 'Z' | 'X' => Part::Zone(letter, count),
        _ => return None,
    })
}

/// The error of the policy `EXCEPTION`, for text that only Spark 2 reads.
pub fn disputed(text: &str) -> Error {
    let message = format!(
        "The text '{}' does not match its pattern, but Spark 2 would have read it. Set \
         \"spark.sql.legacy.timeParserPolicy\" to \"LEGACY\" to read it so, or to \"CORRECTED\" to \
         take it as invalid.",
        excerpt(text)
    );
    Error::runtime("INCONSISTENT_BEHAVIOR_CROSS_VERSION.PARSE_DATETIME_BY_NEW_PARSER", message)
}
