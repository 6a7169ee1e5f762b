//! The session's time zone: between instants and wall-clock readings, as `java.time` converts them.

use std::fmt;
use std::str::FromStr;

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, Offset, TimeZone};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

use crate::error::{Class, Error, Result};

pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;
pub const MICROS_PER_HOUR: i64 = 60 * MICROS_PER_MINUTE;
pub const MICROS_PER_DAY: i64 = 24 * MICROS_PER_HOUR;

/// The tables of `chrono_tz` end here; later years repeat the rules then in force.
const LAST_TABULATED_YEAR: i32 = 2099;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Zone {
    /// Seconds east of UTC.
    Fixed(i32),
    Region(#[serde(with = "crate::serialization::text")] Tz),
}

impl Zone {
    pub const UTC: Self = Self::Fixed(0);

    /// Seconds east of UTC at an instant, given in microseconds.
    pub fn offset_at(self, instant: i64) -> i32 {
        match self {
            Self::Fixed(seconds) => seconds,
            Self::Region(tz) => {
                tz.offset_from_utc_datetime(&tabulated(instant)).fix().local_minus_utc()
            }
        }
    }

    /// What the zone's clocks read at an instant.
    pub fn to_local(self, instant: i64) -> i64 {
        instant.saturating_add(i64::from(self.offset_at(instant)) * MICROS_PER_SECOND)
    }

    /// The instant of a reading. One that occurs twice is the earlier; one that is skipped moves
    /// forward by the length of the gap.
    pub fn to_instant(self, local: i64) -> i64 {
        let offset = match self {
            Self::Fixed(seconds) => seconds,
            Self::Region(tz) => match tz.offset_from_local_datetime(&tabulated(local)).earliest() {
                Some(offset) => offset.fix().local_minus_utc(),
                None => self.offset_at(local.saturating_sub(MICROS_PER_DAY)),
            },
        };
        local.saturating_sub(i64::from(offset) * MICROS_PER_SECOND)
    }

    /// The instant of a reading. One that occurs twice takes the given offset, if it can.
    pub fn to_instant_keeping(self, local: i64, offset: i32) -> i64 {
        let kept = local.saturating_sub(i64::from(offset) * MICROS_PER_SECOND);
        if self.offset_at(kept) == offset { kept } else { self.to_instant(local) }
    }

    /// The date that the zone's calendars show at an instant.
    pub fn date_at(self, instant: i64) -> i64 {
        self.to_local(instant).div_euclid(MICROS_PER_DAY)
    }

    /// A recent instant that is not in summer time.
    pub fn in_standard_time(self) -> i64 {
        let [january, july] = [20_089, 20_270].map(|day| day * MICROS_PER_DAY);
        std::cmp::min_by_key(january, july, |instant| self.offset_at(*instant))
    }
}

/// The name of this machine's time zone: `TZ`, or else the system's. As in the JVM, a POSIX rule
/// such as `JST-9` stands for the offset that it gives at the start.
pub fn machine_zone() -> &'static str {
    static NAME: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
        let given = std::env::var("TZ").ok().filter(|name| !name.ends_with("/etc/localtime"));
        let name = given.or_else(|| iana_time_zone::get_timezone().ok()).unwrap_or_default();
        let name = name.rsplit("zoneinfo/").next().unwrap_or_default().trim_start_matches(':');
        // `UTC+3` is a POSIX rule too, and lies west of Greenwich.
        let is_rule = name.starts_with("UTC+") || name.starts_with("UTC-");
        match name.parse::<Zone>() {
            Ok(_) if !is_rule => name.to_owned(),
            _ => Zone::Fixed(chrono::Local::now().offset().local_minus_utc()).to_string(),
        }
    });
    &NAME
}

/// A time within the zone tables that has the same offset as the one given.
fn tabulated(micros: i64) -> NaiveDateTime {
    let Some(time) = DateTime::from_timestamp_micros(micros).map(|time| time.naive_utc()) else {
        return if micros < 0 { NaiveDate::MIN.into() } else { NaiveDate::MAX.into() };
    };
    if time.year() <= LAST_TABULATED_YEAR {
        return time;
    }
    let same_calendar = |other: &NaiveDateTime| other.weekday() == time.weekday();
    let years = (LAST_TABULATED_YEAR - 28..=LAST_TABULATED_YEAR).rev();
    years.filter_map(|year| time.with_year(year)).find(same_calendar).unwrap_or(time)
}

impl FromStr for Zone {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let offset = ["UTC", "GMT", "UT"].iter().find_map(|prefix| name.strip_prefix(prefix));
        if matches!(name, "Z" | "Etc/UTC") || offset == Some("") {
            return Ok(Self::UTC);
        }
        let fixed = parse_offset(offset.unwrap_or(name)).map(Self::Fixed);
        fixed.or_else(|| region(name).parse().ok().map(Self::Region)).ok_or_else(|| {
            let message = format!(
                "The timezone: {name} is invalid. Give a region such as 'America/Los_Angeles' or \
                 an offset such as '+05:30', between -18 and +18 hours."
            );
            Error::new(Class::DateTime, "INVALID_TIMEZONE", message)
        })
    }
}

/// `+h`, `+hh`, `+h:m`, `+hh:mm:ss`, `+hhmm` or `+hhmmss`, in seconds.
fn parse_offset(text: &str) -> Option<i32> {
    let (sign, digits) = text.split_at_checked(1)?;
    let sign = [("+", 1), ("-", -1)].iter().find(|(symbol, _)| *symbol == sign)?.1;
    let parts: Vec<&[u8]> = match digits.contains(':') || digits.len() % 2 == 1 {
        true => digits.split(':').map(str::as_bytes).collect(),
        false => digits.as_bytes().chunks(2).collect(),
    };
    let mut seconds = 0;
    for (part, unit) in parts.iter().zip([3600, 60, 1]) {
        let valid = (1..=2).contains(&part.len()) && part.iter().all(u8::is_ascii_digit);
        let number = valid.then(|| part.iter().fold(0, |n, d| n * 10 + i32::from(d - b'0')))?;
        seconds += (number < 60).then_some(number * unit)?;
    }
    ((1..=3).contains(&parts.len()) && seconds <= 18 * 3600).then_some(sign * seconds)
}

/// Spark also takes Java's three-letter names.
fn region(name: &str) -> &str {
    match name {
        "ACT" => "Australia/Darwin",
        "AET" => "Australia/Sydney",
        "AGT" => "America/Argentina/Buenos_Aires",
        "ART" => "Africa/Cairo",
        "AST" => "America/Anchorage",
        "BET" => "America/Sao_Paulo",
        "BST" => "Asia/Dhaka",
        "CAT" => "Africa/Harare",
        "CNT" => "America/St_Johns",
        "CST" => "America/Chicago",
        "CTT" => "Asia/Shanghai",
        "EAT" => "Africa/Addis_Ababa",
        "ECT" => "Europe/Paris",
        "IET" => "America/Indiana/Indianapolis",
        "IST" => "Asia/Kolkata",
        "JST" => "Asia/Tokyo",
        "MIT" => "Pacific/Apia",
        "NET" => "Asia/Yerevan",
        "NST" => "Pacific/Auckland",
        "PLT" => "Asia/Karachi",
        "PNT" => "America/Phoenix",
        "PRT" => "America/Puerto_Rico",
        "PST" => "America/Los_Angeles",
        "SST" => "Pacific/Guadalcanal",
        "VST" => "Asia/Ho_Chi_Minh",
        other => other,
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::UTC => f.write_str("UTC"),
            Self::Region(tz) => f.write_str(tz.name()),
            Self::Fixed(offset) => {
                let (sign, seconds) = (if offset < 0 { '-' } else { '+' }, offset.abs());
                write!(f, "{sign}{:02}:{:02}", seconds / 3600, seconds / 60 % 60)?;
                if seconds % 60 == 0 { Ok(()) } else { write!(f, ":{:02}", seconds % 60) }
            }
        }
    }
}
