//! A datetime pattern, as `spark.sql.legacy.timeParserPolicy` has it read and write.

use super::legacy::{Flavor, LegacyPattern};
use super::pattern::Pattern;
use crate::error::Result;
use crate::spark::settings::Policy;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

#[derive(Clone, Debug)]
pub enum Formatter {
    /// Under `EXCEPTION` it also has Spark 2's reading of the pattern.
    Current(Pattern, Option<LegacyPattern>),
    Legacy(LegacyPattern),
}

impl Formatter {
    /// `compile` makes the pattern of today.
    pub fn new(
        text: &str,
        policy: Policy,
        flavor: Flavor,
        compile: fn(&str) -> Result<Pattern>,
    ) -> Result<Self> {
        let legacy = || LegacyPattern::new(text, flavor);
        Ok(match policy {
            Policy::Legacy => Self::Legacy(legacy()?),
            Policy::Exception => Self::Current(compile(text)?, legacy().ok()),
            Policy::Corrected => Self::Current(compile(text)?, None),
        })
    }

    /// An instant. A zone in the text overrides `zone`, and `now` places a year of two digits.
    pub fn parse_timestamp(&self, text: &str, zone: Zone, now: i64) -> Option<i64> {
        match self {
            Self::Current(pattern, _) => pattern.parse_timestamp(text, zone),
            Self::Legacy(pattern) => pattern.parse_timestamp(text, zone, now),
        }
    }

    pub fn parse_timestamp_ntz(&self, text: &str, now: i64) -> Option<i64> {
        match self {
            Self::Current(pattern, _) => pattern.parse_timestamp_ntz(text),
            Self::Legacy(pattern) => pattern.parse_timestamp(text, Zone::UTC, now),
        }
    }

    pub fn parse_date(&self, text: &str, zone: Zone, now: i64) -> Option<i64> {
        match self {
            Self::Current(pattern, _) => pattern.parse_date(text),
            Self::Legacy(pattern) => pattern.parse_date(text, zone, now),
        }
    }

    /// Whether text that was not read is an error, because Spark 2 would have read it.
    pub fn is_disputed(&self, text: &str, zone: Zone, now: i64) -> bool {
        matches!(self, Self::Current(_, Some(old)) if old.parse_timestamp(text, zone, now).is_some())
    }

    pub fn format_instant(&self, instant: i64, zone: Zone) -> Result<String> {
        match self {
            Self::Current(pattern, _) => pattern.format_instant(instant, zone),
            Self::Legacy(pattern) => pattern.format_instant(instant, zone),
        }
    }

    pub fn format_date(&self, days: i64, zone: Zone) -> Result<String> {
        match self {
            Self::Current(pattern, _) => pattern.format(days.saturating_mul(MICROS_PER_DAY), zone),
            Self::Legacy(pattern) => pattern.format_date(days, zone),
        }
    }
}
