//! Writes a time by a pattern.

use chrono::{DateTime, TimeZone};
use chrono_tz::OffsetName;

use super::{Field, Number, Offset, Part};
use crate::error::{Error, Result};
use crate::spark::text::calendar;
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone};

/// A zone's short name, its offset in minutes, and its full name. Short names are not unique.
pub const ZONE_NAMES: &[(&str, i32, &str)] = &[
    ("UTC", 0, "Coordinated Universal Time"),
    ("GMT", 0, "Greenwich Mean Time"),
    ("BST", 60, "British Summer Time"),
    ("WET", 0, "Western European Standard Time"),
    ("WEST", 60, "Western European Summer Time"),
    ("CET", 60, "Central European Standard Time"),
    ("CEST", 120, "Central European Summer Time"),
    ("EET", 120, "Eastern European Standard Time"),
    ("EEST", 180, "Eastern European Summer Time"),
    ("MSK", 180, "Moscow Standard Time"),
    ("IST", 330, "India Standard Time"),
    ("JST", 540, "Japan Standard Time"),
    ("KST", 540, "Korean Standard Time"),
    ("AEST", 600, "Australian Eastern Standard Time"),
    ("AEDT", 660, "Australian Eastern Daylight Time"),
    ("EST", -300, "Eastern Standard Time"),
    ("EDT", -240, "Eastern Daylight Time"),
    ("CST", -360, "Central Standard Time"),
    ("CDT", -300, "Central Daylight Time"),
    ("CST", 480, "China Standard Time"),
    ("MST", -420, "Mountain Standard Time"),
    ("MDT", -360, "Mountain Daylight Time"),
    ("PST", -480, "Pacific Standard Time"),
    ("PDT", -420, "Pacific Daylight Time"),
];

pub fn write(parts: &[Part], local: i64, instant: Option<i64>, zone: Zone) -> Result<String> {
    let (days, time) = (local.div_euclid(MICROS_PER_DAY), local.rem_euclid(MICROS_PER_DAY));
    let (date, text) = (calendar::civil(days), String::with_capacity(32));
    let mut writer = Writer { local, instant, zone, days, date, time, text };
    writer.parts(parts)?;
    Ok(writer.text)
}

struct Writer {
    local: i64,
    instant: Option<i64>,
    zone: Zone,
    days: i64,
    date: (i64, i64, i64),
    time: i64,
    text: String,
}

impl Writer {
    fn parts(&mut self, parts: &[Part]) -> Result<()> {
        for part in parts {
            match part {
                Part::Literal(text) => self.text += text,
                Part::Number(number) => self.number(number),
                Part::Name(field, names) => {
                    self.text
                        .extend(names.get((self.get(*field) - field.least()) as usize).copied());
                }
                Part::Fraction(digits) => {
                    let unit = 10_i64.pow(9 - *digits as u32);
                    self.digits(self.get(Field::Nanosecond) / unit, *digits);
                }
                Part::Offset(offset) => self.offset(*offset),
                Part::GmtOffset { full } => self.gmt_offset(*full),
                Part::ZoneId => self.text += &self.zone.to_string(),
                Part::ZoneName { full } => {
                    self.text += &zone_name(self.zone, self.instant(), *full)?
                }
                Part::Optional(inner) => self.parts(inner)?,
            }
        }
        Ok(())
    }

    fn get(&self, field: Field) -> i64 {
        let ((year, month, day), seconds) = (self.date, self.time / MICROS_PER_SECOND);
        let hour = seconds / 3600;
        match field {
            Field::Era => i64::from(year > 0),
            Field::YearOfEra if year <= 0 => 1 - year,
            Field::Year | Field::YearOfEra => year,
            Field::Quarter => (month + 2) / 3,
            Field::Month => month,
            Field::Day => day,
            Field::DayOfYear => calendar::day_of_year(self.days),
            Field::Weekday => calendar::weekday(self.days) + 1,
            Field::AlignedWeekday => (day - 1) % 7 + 1,
            Field::HalfDay => hour / 12,
            Field::Hour => hour,
            Field::ClockHour => (hour + 23) % 24 + 1,
            Field::HourOfHalf => hour % 12,
            Field::ClockHourOfHalf => (hour + 11) % 12 + 1,
            Field::Minute => seconds / 60 % 60,
            Field::Second => seconds % 60,
            Field::Nanosecond => self.time % MICROS_PER_SECOND * 1000,
        }
    }

    fn number(&mut self, number: &Number) {
        let (value, width) = (self.get(number.field), number.least_digits);
        if number.most_digits == 2 {
            return self.digits(value.abs() % 100, 2);
        }
        if value < 0 {
            self.text.push('-');
        } else if width >= 4 && value >= 10_i64.pow(width as u32) {
            self.text.push('+');
        }
        self.digits(value.abs(), width);
    }

    fn digits(&mut self, value: i64, width: usize) {
        if value >= 10 || width > 1 {
            self.digits(value / 10, width.saturating_sub(1));
        }
        self.text.push(char::from(b'0' + (value % 10) as u8));
    }

    fn instant(&self) -> i64 {
        self.instant.unwrap_or_else(|| self.zone.to_instant(self.local))
    }

    fn offset(&mut self, Offset { letters, z_for_zero }: Offset) {
        let offset = self.zone.offset_at(self.instant());
        if offset == 0 && z_for_zero {
            return self.text.push('Z');
        }
        self.signed_time(offset, 2, letters > 1, letters > 3, letters == 3 || letters == 5);
    }

    fn gmt_offset(&mut self, full: bool) {
        self.text += "GMT";
        match self.zone.offset_at(self.instant()) {
            0 => {}
            offset => self.signed_time(offset, 1 + usize::from(full), full, true, true),
        }
    }

    /// Minutes show when they are not zero or are asked for; seconds need both.
    fn signed_time(
        &mut self,
        offset: i32,
        width: usize,
        minutes: bool,
        seconds: bool,
        colon: bool,
    ) {
        self.text.push(if offset < 0 { '-' } else { '+' });
        let offset = i64::from(offset.abs());
        self.digits(offset / 3600, width);
        let seconds = seconds && offset % 60 != 0;
        let minutes = minutes || seconds || offset / 60 % 60 != 0;
        for (shown, value) in [(minutes, offset / 60 % 60), (seconds, offset % 60)] {
            if shown {
                self.text.extend(colon.then_some(':'));
                self.digits(value, 2);
            }
        }
    }
}

pub fn zone_name(zone: Zone, instant: i64, full: bool) -> Result<String> {
    let unknown = || Error::unsupported(format_args!("the name of the time zone {zone}"));
    let short = match zone {
        Zone::UTC => "UTC".to_owned(),
        Zone::Fixed(_) => return Ok(zone.to_string()),
        Zone::Region(tz) => {
            let time = DateTime::from_timestamp_micros(instant).ok_or_else(unknown)?;
            let offset = tz.offset_from_utc_datetime(&time.naive_utc());
            offset.abbreviation().ok_or_else(unknown)?.to_owned()
        }
    };
    // Java has no name for local mean time, and gives that of today's standard time.
    if short == "LMT" {
        return zone_name(zone, zone.in_standard_time(), full);
    }
    if !full {
        return Ok(short);
    }
    let minutes = zone.offset_at(instant) / 60;
    let known = ZONE_NAMES.iter().find(|known| (known.0, known.1) == (&short, minutes));
    known.map(|known| known.2.to_owned()).ok_or_else(unknown)
}
