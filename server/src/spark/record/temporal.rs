//! Dates and times in JSON and CSV: `dateFormat`, its kin, and `timeZone`.

use super::Options;
use crate::error::Result;
use crate::spark::cast::{Mode, cast_value};
use crate::spark::settings::Settings;
use crate::spark::text::pattern::Pattern;
use crate::spark::text::{self, datetime};
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

pub struct Temporal {
    pub zone: Zone,
    date: Option<Pattern>,
    timestamp: Option<Pattern>,
    local: Option<Pattern>,
    time: Option<Pattern>,
    /// Whether text that does not match its pattern may still be read as `CAST` reads it.
    fallback: bool,
    prefer_ntz: bool,
}

impl Temporal {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        options.only("locale", &["en-US", "en", "US"])?;
        let pattern = |name| options.get(name).map(Pattern::new).transpose();
        Ok(Self {
            zone: options.zone(settings)?,
            date: pattern("dateFormat")?,
            timestamp: pattern("timestampFormat")?,
            local: pattern("timestampNTZFormat")?,
            time: pattern("timeFormat")?,
            fallback: options.flag("enableDateTimeParsingFallback", false)?,
            prefer_ntz: settings.prefer_ntz,
        })
    }

    /// Reads a date, a time or an interval.
    pub fn parse(&self, text: &str, ty: &Type) -> Option<Value> {
        let plain = || match ty {
            Type::Date => datetime::parse_date(text).map(Value::Int),
            Type::Timestamp => datetime::parse_timestamp(text, self.zone).map(Value::Int),
            Type::TimestampNtz if datetime::has_zone(text) => None,
            _ => cast_value(&text.into(), &Type::String, ty, Mode::Ansi, self.zone).ok(),
        };
        let matched = match (ty, &self.date, &self.timestamp, &self.local) {
            (Type::Date, Some(pattern), ..) => pattern.parse_date(text),
            (Type::Timestamp, _, Some(pattern), _) => pattern.parse_timestamp(text, self.zone),
            (Type::TimestampNtz, .., Some(pattern)) => pattern.parse_timestamp_ntz(text),
            (Type::Time(_), ..) if let Some(pattern) = &self.time => {
                pattern.parse_time(text).map(|micros| micros * 1000)
            }
            _ => return plain(),
        };
        matched.map(Value::Int).or_else(|| self.fallback.then(plain)?)
    }

    /// Inference takes only whole dates, where reading also takes `2024-1`.
    pub fn is_date(&self, text: &str) -> bool {
        match &self.date {
            Some(pattern) => pattern.parse_date(text).is_some(),
            None => {
                datetime::parse_date(text).is_some_and(|day| datetime::format_date(day) == text)
            }
        }
    }

    /// The kind of timestamp that the text is inferred to be.
    pub fn timestamp_type(&self, text: &str) -> Option<Type> {
        let kinds = self.prefer_ntz.then_some(Type::TimestampNtz).into_iter();
        kinds.chain([Type::Timestamp]).find(|ty| self.parse(text, ty).is_some())
    }

    /// Whether a column of timestamps can also read what [`Self::is_date`] takes.
    pub fn dates_are_timestamps(&self) -> bool {
        self.timestamp.is_none() && self.local.is_none() && self.date.is_none()
    }

    /// Prints a date, a time or an interval. By default a timestamp ends at the millisecond.
    pub fn print(&self, value: &Value, ty: &Type) -> Result<String> {
        match (ty, &self.date, &self.timestamp, &self.local) {
            (Type::Date, Some(pattern), ..) => {
                pattern.format(value.int()?.saturating_mul(MICROS_PER_DAY), self.zone)
            }
            (Type::Timestamp, _, Some(pattern), _) => {
                pattern.format_instant(value.int()?, self.zone)
            }
            (Type::TimestampNtz, .., Some(pattern)) => pattern.format(value.int()?, self.zone),
            (Type::Time(_), ..) if let Some(pattern) = &self.time => {
                pattern.format(value.int()? / 1000, self.zone)
            }
            (Type::TimestampNtz, ..) => Ok(iso(value.int()?)),
            (Type::Timestamp, ..) => {
                let local = iso(self.zone.to_local(value.int()?));
                Ok(match self.zone.offset_at(value.int()?) {
                    0 => local + "Z",
                    seconds => format!("{local}{}", Zone::Fixed(seconds)),
                })
            }
            _ => text::format(value, ty, self.zone),
        }
    }
}

fn iso(local: i64) -> String {
    let day = datetime::format_date(local.div_euclid(MICROS_PER_DAY));
    let millis = local.rem_euclid(MICROS_PER_DAY) / 1000;
    let (hour, minute, second) = (millis / 3_600_000, millis / 60_000 % 60, millis / 1000 % 60);
    format!("{day}T{hour:02}:{minute:02}:{second:02}.{:03}", millis % 1000)
}
