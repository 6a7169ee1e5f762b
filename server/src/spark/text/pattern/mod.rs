//! Datetime patterns such as `yyyy-MM-dd HH:mm`: those of Java's `DateTimeFormatter` that Spark
//! allows, in English, read strictly and without regard to case.

mod compile;
mod read;
mod write;

pub(super) use write::{ZONE_NAMES, zone_name};

use super::datetime;
use crate::error::Result;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

pub const MONTHS: &[&str] = &[
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub const WEEKDAYS: &[&str] =
    &["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

#[derive(Clone, Debug)]
pub struct Pattern(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Literal(String),
    Number(Number),
    /// The names of a field's values, from its least.
    Name(Field, Vec<&'static str>),
    /// Digits of the fraction of a second.
    Fraction(usize),
    Offset(Offset),
    /// `GMT+8`, or in full `GMT+08:00`.
    GmtOffset {
        full: bool,
    },
    ZoneId,
    ZoneName {
        full: bool,
    },
    Optional(Vec<Part>),
}

#[derive(Clone, Copy, Debug)]
struct Number {
    field: Field,
    least_digits: usize,
    most_digits: usize,
    /// The digits to leave for the numbers of fixed width that follow at once.
    reserved: usize,
}

#[derive(Clone, Copy, Debug)]
struct Offset {
    /// From 1 to 5: `+08`, `+0830`, `+08:30`, `+083015` and `+08:30:15`.
    letters: usize,
    z_for_zero: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Field {
    Era,
    Year,
    YearOfEra,
    Quarter,
    Month,
    Day,
    DayOfYear,
    Weekday,
    /// The day's place in a week that starts on the first of the month.
    AlignedWeekday,
    HalfDay,
    Hour,
    /// From 1 to 24.
    ClockHour,
    HourOfHalf,
    /// From 1 to 12.
    ClockHourOfHalf,
    Minute,
    Second,
    Nanosecond,
}

impl Field {
    /// The value that the first of its names stands for.
    fn least(self) -> i64 {
        i64::from(!matches!(self, Self::Era | Self::HalfDay))
    }
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self> {
        compile::compile(text, false).map(Self)
    }

    /// Also refuses the letters that Spark writes but does not read, such as a weekday's.
    pub fn for_parsing(text: &str) -> Result<Self> {
        compile::compile(text, true).map(Self)
    }

    /// Writes a wall-clock reading. The zone serves only the letters that show one.
    pub fn format(&self, local: i64, zone: Zone) -> Result<String> {
        write::write(&self.0, local, None, zone)
    }

    /// Writes an instant. Unlike a reading, it has one offset in the hour that occurs twice.
    pub fn format_instant(&self, instant: i64, zone: Zone) -> Result<String> {
        write::write(&self.0, zone.to_local(instant), Some(instant), zone)
    }

    pub fn parse_date(&self, text: &str) -> Option<i64> {
        read::read(&self.0, text).map(|(days, ..)| days)
    }

    /// An instant. A zone in the text overrides `zone`.
    pub fn parse_timestamp(&self, text: &str, zone: Zone) -> Option<i64> {
        let (days, time, own_zone) = read::read(&self.0, text)?;
        Some(own_zone.unwrap_or(zone).to_instant(datetime::at(days, time)?))
    }

    /// A wall-clock reading. A zone in the text is ignored.
    pub fn parse_timestamp_ntz(&self, text: &str) -> Option<i64> {
        let (days, time, _) = read::read(&self.0, text)?;
        datetime::at(days, time)
    }

    /// Microseconds since midnight.
    pub fn parse_time(&self, text: &str) -> Option<i64> {
        self.parse_timestamp_ntz(text).map(|local| local.rem_euclid(MICROS_PER_DAY))
    }
}
