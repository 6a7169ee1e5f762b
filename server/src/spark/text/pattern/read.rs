//! Reads a time by a pattern. A field that the pattern lacks is that of 1970-01-01 00:00:00.

use std::ops::RangeInclusive;

use super::write::ZONE_NAMES;
use super::{Field, Number, Offset, Part};
use crate::spark::text::{calendar, split_digits};
use crate::spark::zone::{MICROS_PER_SECOND, Zone};

/// Days since 1970, microseconds since midnight, and the zone if the text has one.
pub fn read(parts: &[Part], text: &str) -> Option<(i64, i64, Option<Zone>)> {
    let mut reader = Reader { rest: text, fields: Default::default(), zone: None };
    reader.parts(parts)?;
    reader.rest.is_empty().then_some(())?;
    Some((reader.date()?, reader.time()?, reader.zone))
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    rest: &'a str,
    fields: [Option<i64>; Field::Nanosecond as usize + 1],
    zone: Option<Zone>,
}

impl Reader<'_> {
    fn parts(&mut self, parts: &[Part]) -> Option<()> {
        parts.iter().try_for_each(|part| match part {
            Part::Literal(text) => self.take(text).then_some(()),
            Part::Number(number) => self.number(number),
            Part::Name(field, names) => {
                let index = names.iter().position(|name| self.take(name))?;
                self.set(*field, index as i64 + field.least())
            }
            Part::Fraction(most) => {
                let (value, count) = self.digits(1..=*most, 0)?;
                self.set(Field::Nanosecond, value * 10_i64.pow(9 - count as u32))
            }
            Part::Offset(offset) => self.offset(*offset).map(|zone| self.zone = Some(zone)),
            Part::GmtOffset { full } => self.gmt_offset(*full).map(|zone| self.zone = Some(zone)),
            Part::ZoneId => self.zone_id().map(|zone| self.zone = Some(zone)),
            Part::ZoneName { full } => self.zone_name(*full).map(|zone| self.zone = Some(zone)),
            Part::Optional(inner) => {
                let mut attempt = *self;
                if attempt.parts(inner).is_some() {
                    *self = attempt;
                }
                Some(())
            }
        })
    }

    fn take(&mut self, word: &str) -> bool {
        let found = self.rest.split_at_checked(word.len());
        let found = found.filter(|(head, _)| head.eq_ignore_ascii_case(word));
        found.map(|(_, rest)| self.rest = rest).is_some()
    }

    /// The number, and how many digits it has.
    fn digits(&mut self, width: RangeInclusive<usize>, reserved: usize) -> Option<(i64, usize)> {
        let present = split_digits(self.rest).0.len();
        let count = present.saturating_sub(reserved).clamp(*width.start(), *width.end());
        let (digits, rest) = self.rest.split_at_checked(count).filter(|_| count <= present)?;
        self.rest = rest;
        Some((digits.bytes().fold(0, |n, digit| n * 10 + i64::from(digit - b'0')), count))
    }

    fn number(&mut self, number: &Number) -> Option<()> {
        let Number { field, least_digits, most_digits, reserved } = *number;
        let is_year = matches!(field, Field::Year | Field::YearOfEra);
        let negative = is_year && most_digits > 2 && self.take("-");
        let positive = !negative && least_digits >= 4 && self.take("+");
        let (value, count) = self.digits(least_digits..=most_digits, reserved)?;
        // A year that is wider than its padding has a sign, and no other has a plus.
        if least_digits >= 4 && !negative && positive != (count > least_digits) {
            return None;
        }
        match negative {
            true => self.set(field, Some(-value).filter(|value| *value != 0)?),
            false => self.set(field, value + if is_year && most_digits == 2 { 2000 } else { 0 }),
        }
    }

    /// A field that is given twice must agree with itself.
    fn set(&mut self, field: Field, value: i64) -> Option<()> {
        (*self.fields[field as usize].get_or_insert(value) == value).then_some(())
    }

    fn get(&self, field: Field) -> Option<i64> {
        self.fields[field as usize]
    }

    fn offset(&mut self, Offset { letters, z_for_zero }: Offset) -> Option<Zone> {
        if z_for_zero && self.take("Z") {
            return Some(Zone::UTC);
        }
        let separator = if letters == 3 || letters == 5 { ":" } else { "" };
        self.signed_time(2, separator, letters > 1, letters > 3)
    }

    fn gmt_offset(&mut self, full: bool) -> Option<Zone> {
        self.take("GMT").then_some(())?;
        match self.rest.starts_with(['+', '-']) {
            true => self.signed_time(1 + usize::from(full), ":", full, true),
            false => Some(Zone::UTC),
        }
    }

    fn signed_time(
        &mut self,
        hour_digits: usize,
        separator: &str,
        needs_minutes: bool,
        allows_seconds: bool,
    ) -> Option<Zone> {
        let sign = if self.take("-") { -1 } else { self.take("+").then_some(1)? };
        let (hours, _) = self.digits(hour_digits..=2, 0)?;
        let mut next = || {
            let mut attempt = *self;
            attempt.take(separator).then_some(())?;
            let (value, _) = attempt.digits(2..=2, 0).filter(|(value, _)| *value < 60)?;
            *self = attempt;
            Some(value)
        };
        let minutes = next().or((!needs_minutes).then_some(0))?;
        let seconds = if allows_seconds { next().unwrap_or(0) } else { 0 };
        let total = hours * 3600 + minutes * 60 + seconds;
        (total <= 18 * 3600).then_some(Zone::Fixed((sign * total) as i32))
    }

    /// The longest start of the rest that is a zone.
    fn zone_id(&mut self) -> Option<Zone> {
        const LONGEST: usize = 40;
        let in_id = |c: &u8| c.is_ascii_alphanumeric() || b"/_+-:".contains(c);
        let length = self.rest.bytes().take(LONGEST).take_while(in_id).count();
        let candidates = (1..=length).rev().filter_map(|end| self.rest.split_at_checked(end));
        let (zone, rest) = { candidates }.find_map(|(id, rest)| Some((id.parse().ok()?, rest)))?;
        self.rest = rest;
        Some(zone)
    }

    /// As in Java, a name stands for a region, whichever season it belongs to.
    fn zone_name(&mut self, full: bool) -> Option<Zone> {
        let mut named = *self;
        let known =
            ZONE_NAMES.iter().find(|known| named.take(if full { known.2 } else { known.0 }));
        let Some((short, minutes, _)) = known.filter(|_| !named.rest.starts_with(['+', '-']))
        else {
            return self.zone_id();
        };
        *self = named;
        let region = match *short {
            "PST" | "PDT" => "America/Los_Angeles",
            "MST" | "MDT" => "America/Denver",
            "CST" | "CDT" if *minutes < 0 => "America/Chicago",
            "EST" | "EDT" => "America/New_York",
            "BST" => "Europe/London",
            "WET" | "WEST" => "Atlantic/Canary",
            "CET" | "CEST" => "Europe/Paris",
            "EET" | "EEST" => "Europe/Bucharest",
            "AEST" | "AEDT" => "Australia/Sydney",
            _ => return Some(Zone::Fixed(minutes * 60)),
        };
        region.parse().ok()
    }

    fn date(&self) -> Option<i64> {
        let year = match (self.get(Field::YearOfEra), self.get(Field::Era)) {
            (Some(..=0), _) => return None,
            (Some(year), Some(0)) => 1 - year,
            (year, _) => year.or(self.get(Field::Year)).unwrap_or(1970),
        };
        let (month, day) = (self.get(Field::Month), self.get(Field::Day));
        let Some(day_of_year) = self.get(Field::DayOfYear) else {
            return calendar::days(year, month.unwrap_or(1), day.unwrap_or(1));
        };
        let days = calendar::days(year, 1, 1)? + day_of_year.min(400) - 1;
        let found = calendar::civil(days);
        (found == (year, month.unwrap_or(found.1), day.unwrap_or(found.2))).then_some(days)
    }

    fn time(mut self) -> Option<i64> {
        let clocks =
            [(Field::ClockHour, Field::Hour, 24), (Field::ClockHourOfHalf, Field::HourOfHalf, 12)];
        for (clock, field, hours) in clocks {
            if let Some(hour) = self.get(clock) {
                self.set(field, (1..=hours).contains(&hour).then_some(hour % hours)?)?;
            }
        }
        if let Some(hour) = self.get(Field::Hour) {
            self.set(Field::HalfDay, hour / 12)?;
            self.set(Field::HourOfHalf, hour % 12)?;
        }
        let below = |field, limit| Some(self.get(field).unwrap_or(0)).filter(|n| *n < limit);
        let hour = below(Field::HalfDay, 2)? * 12 + below(Field::HourOfHalf, 12)?;
        let seconds = hour * 3600 + below(Field::Minute, 60)? * 60 + below(Field::Second, 60)?;
        Some(seconds * MICROS_PER_SECOND + self.get(Field::Nanosecond).unwrap_or(0) / 1000)
    }
}
