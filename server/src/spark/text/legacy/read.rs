//! Reads a time by a legacy pattern. A field that the pattern lacks is that of 1970-01-01 00:00:00.

use super::fields::{Field, Given, SECONDS_PER_DAY};
use super::{Flavor, LegacyPattern, Part};
use crate::spark::text::pattern::ZONE_NAMES;
use crate::spark::text::{calendar, datetime, julian, split_digits};
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone};

/// A year of two digits is at most this many years ago.
const YEARS_BACK: i64 = 80;

pub fn read(pattern: &LegacyPattern, text: &str, zone: Zone, now: i64) -> Option<i64> {
    let (strict, given) = (pattern.flavor == Flavor::Simple, Given::default());
    let mut reader = Reader { rest: text, strict, given, offset: None, short_year: None };
    for (at, part) in pattern.parts.iter().enumerate() {
        let is_followed = matches!(pattern.parts.get(at + 1), Some(Part::Number(..)));
        match *part {
            Part::Literal(symbol) => reader.rest = reader.rest.strip_prefix(symbol)?,
            Part::Number(field, count) => reader.number(field, count, is_followed)?,
            Part::Name(field, _) => reader.name(field)?,
            Part::Zone(letter, count) => reader.offset = Some(reader.zone(letter, count)?),
        }
    }
    (reader.rest.len() < text.len()).then_some(())?;
    reader.choose_century(zone.to_local(now));

    let reading = reader.given.reading();
    let days = julian::to_gregorian(reading.div_euclid(SECONDS_PER_DAY))?;
    let local = datetime::at(days, reading.rem_euclid(SECONDS_PER_DAY) * MICROS_PER_SECOND)?;
    let zone = reader.offset.map_or(zone, Zone::Fixed);
    // Of an hour that occurs twice, Java's old calendar takes the second.
    let later = zone.offset_at(local.saturating_add(MICROS_PER_DAY));
    let instant = zone.to_instant_keeping(local, later);
    if strict && !(reader.given.agrees_with(reading) && zone.to_local(instant) == local) {
        return None;
    }
    let ticks = reader.given.get(Field::Tick).unwrap_or(0);
    instant.checked_add(ticks * MICROS_PER_SECOND / pattern.ticks_per_second)
}

struct Reader<'a> {
    rest: &'a str,
    strict: bool,
    given: Given,
    /// Seconds east of UTC.
    offset: Option<i32>,
    /// The field of a year that lacks its century.
    short_year: Option<Field>,
}

impl Reader<'_> {
    fn take(&mut self, word: &str) -> bool {
        let found = self.rest.split_at_checked(word.len());
        let found = found.filter(|(head, _)| head.eq_ignore_ascii_case(word));
        found.map(|(_, rest)| self.rest = rest).is_some()
    }

    fn skip_blanks(&mut self) {
        self.rest = self.rest.trim_start_matches([' ', '\t']);
    }

    /// The count of letters limits the digits only when another number follows at once.
    fn number(&mut self, field: Field, count: usize, is_followed: bool) -> Option<()> {
        let before = self.rest.len();
        if self.strict || !is_followed {
            self.skip_blanks();
        }
        let sign = if self.strict && self.take("-") { -1 } else { 1 };
        let most = if is_followed { count.checked_sub(before - self.rest.len())? } else { before };
        let (digits, rest) = self.rest.split_at(split_digits(self.rest).0.len().min(most));
        let value = sign * i64::from(digits.parse::<i32>().ok()?);
        self.rest = rest;
        let (field, value) = match field {
            Field::Year | Field::WeekYear => {
                let field = if self.strict { field } else { Field::Year };
                let is_short =
                    if self.strict { digits.len() == 2 && sign > 0 } else { value < 100 };
                self.short_year = (count <= 2 && is_short).then_some(field);
                (field, value)
            }
            Field::ClockHour => (Field::Hour, self.clock_hour(value, 24)?),
            Field::ClockHourOfHalf => (Field::HourOfHalf, self.clock_hour(value, 12)?),
            _ => (field, value),
        };
        self.given.set(field, value);
        Some(())
    }

    fn clock_hour(&self, hour: i64, last: i64) -> Option<i64> {
        (!self.strict || hour > 0).then_some(if hour == last { 0 } else { hour })
    }

    fn choose_century(&mut self, now: i64) {
        let Some((field, year)) = self.short_year.and_then(|f| Some((f, self.given.get(f)?)))
        else {
            return;
        };
        let (today, time) = (now.div_euclid(MICROS_PER_DAY), now.rem_euclid(MICROS_PER_DAY));
        let first_day = calendar::add_months(today, -12 * YEARS_BACK).unwrap_or(today);
        let first_year = calendar::civil(first_day).0;
        let year = first_year + (year - first_year).rem_euclid(100);
        self.given.set(field, year);
        let start = first_day * SECONDS_PER_DAY + time / MICROS_PER_SECOND;
        if self.strict && year == first_year && self.given.reading() < start {
            self.given.set(field, year + 100);
        }
    }

    /// A name may be whole or short, whatever the count of letters.
    fn name(&mut self, field: Field) -> Option<()> {
        let (names, least) = field.names();
        let whole = names.iter().position(|name| self.take(name));
        let short = || names.iter().position(|name| self.take(name.get(..3).unwrap_or(name)));
        let index = whole.or_else(short)?;
        self.given.set(field, least + index as i64);
        Some(())
    }

    fn zone(&mut self, letter: char, count: usize) -> Option<i32> {
        if self.strict {
            self.skip_blanks();
        }
        let is_iso = letter == 'X' || (letter, count, self.strict) == ('Z', 2, false);
        if is_iso {
            if let Some(rest) = self.rest.strip_prefix('Z') {
                self.rest = rest;
                return Some(0);
            }
            let separator = if letter == 'Z' || count == 3 { ":" } else { "" };
            return self.signed_time(2, (count > 1).then_some(separator));
        }
        if self.rest.starts_with(['+', '-']) {
            return self.signed_time(2, Some(""));
        }
        if self.take("GMT") {
            let has_offset = self.rest.starts_with(['+', '-']);
            return if has_offset { self.signed_time(1, Some(":")) } else { Some(0) };
        }
        let known = ZONE_NAMES.iter().find(|known| self.take(known.2) || self.take(known.0));
        known.map(|known| known.1 * 60)
    }

    /// Hours of at least this many digits, and minutes if they have a separator, even an empty one.
    fn signed_time(&mut self, hour_digits: usize, separator: Option<&str>) -> Option<i32> {
        let sign = if self.take("-") { -1 } else { self.take("+").then_some(1)? };
        let hours = self.two_digits(hour_digits, 24)?;
        let minutes = match separator {
            Some(separator) => self.take(separator).then(|| self.two_digits(2, 60))??,
            None => 0,
        };
        Some(sign * (hours * 3600 + minutes * 60))
    }

    fn two_digits(&mut self, least: usize, limit: i32) -> Option<i32> {
        let (digits, rest) = self.rest.split_at(split_digits(self.rest).0.len().min(2));
        self.rest = rest;
        digits.parse().ok().filter(|value| digits.len() >= least && *value < limit)
    }
}
