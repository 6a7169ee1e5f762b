//! Intervals as text: the standard's `'1 02:03' DAY TO MINUTE`, and lists such as `1 day 2 hours`.

use itertools::Itertools;

use super::{fraction_micros, fraction_text, signed, split_digits, trim};
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND};

const MINUTE: i64 = 60 * MICROS_PER_SECOND;
const HOUR: i64 = 60 * MINUTE;

/// Each field's size in the unit of its type, and the character that stands before it.
const YEAR_MONTH: [(i64, char); 2] = [(12, '-'), (1, '-')];
const DAY_TIME: [(i64, char); 4] =
    [(MICROS_PER_DAY, ' '), (HOUR, ' '), (MINUTE, ':'), (MICROS_PER_SECOND, ':')];

fn fields(ty: &Type) -> &'static [(i64, char)] {
    let (all, first, last) = match *ty {
        Type::YearMonth(first, last) => (&YEAR_MONTH[..], first, last),
        Type::DayTime(first, last) => (&DAY_TIME[..], first, last),
        _ => return &[],
    };
    all.get(usize::from(first)..=usize::from(last)).unwrap_or_default()
}

/// The months or microseconds in the last field of an ANSI interval type.
pub fn last_unit(ty: &Type) -> i64 {
    fields(ty).last().map_or(1, |(unit, _)| *unit)
}

/// `INTERVAL '1 02' DAY TO HOUR`
pub fn format_ansi(amount: i64, ty: &Type) -> String {
    let mut text = String::from(if amount < 0 { "-" } else { "" });
    let mut rest = amount.unsigned_abs();
    for (position, &(unit, separator)) in fields(ty).iter().enumerate() {
        text.extend((position > 0).then_some(separator));
        let width = if (MICROS_PER_SECOND..=HOUR).contains(&unit) { 2 } else { 1 };
        text += &format!("{:0width$}", rest / unit.unsigned_abs());
        rest %= unit.unsigned_abs();
    }
    if last_unit(ty) == MICROS_PER_SECOND {
        text += &fraction_text(rest);
    }
    ty.sql().replacen(' ', &format!(" '{text}' "), 1)
}

/// `1 years 2 months 3 days 4.5 seconds`
pub fn format_calendar(months: i32, days: i32, micros: i64) -> String {
    let counts = [
        (i64::from(months / 12), "years"),
        (i64::from(months % 12), "months"),
        (i64::from(days), "days"),
        (micros / HOUR, "hours"),
        (micros % HOUR / MINUTE, "minutes"),
    ];
    let mut parts: Vec<_> =
        counts.iter().filter(|(n, _)| *n != 0).map(|(n, unit)| format!("{n} {unit}")).collect();
    let rest = micros % MINUTE;
    if rest != 0 || parts.is_empty() {
        let sign = if rest < 0 { "-" } else { "" };
        let fraction = fraction_text((rest % MICROS_PER_SECOND).unsigned_abs());
        parts.push(format!("{sign}{}{fraction} seconds", rest.abs() / MICROS_PER_SECOND));
    }
    parts.join(" ")
}

/// The months or microseconds in `1 02`, or in `INTERVAL '1 02' DAY TO HOUR` with the type's fields.
pub fn parse_ansi(text: &str, ty: &Type) -> Option<i64> {
    let text = trim(text).to_ascii_uppercase();
    let (mut negative, mut body) = (false, text.as_str());
    if let Some(literal) = text.strip_prefix("INTERVAL") {
        let (sign, quoted, units) = literal.split('\'').collect_tuple()?;
        let (minus, "") = signed(sign.trim()) else { return None };
        units.split_whitespace().eq(ty.sql().split(' ').skip(1)).then_some(())?;
        (negative, body) = (minus, quoted);
    }
    let (minus, mut rest) = signed(body);
    let (mut total, mut limit) = (0_i128, None);
    for &(unit, separator) in fields(ty) {
        let digits;
        (digits, rest) = split_digits(limit.map_or(Some(rest), |_| rest.strip_prefix(separator))?);
        let amount = i128::from(digits.parse::<i64>().ok()?) * i128::from(unit);
        limit.is_none_or(|limit| amount < i128::from(limit)).then_some(())?;
        (total, limit) = (total + amount, Some(unit));
    }
    if let Some(fraction) = rest.strip_prefix('.').filter(|_| limit == Some(MICROS_PER_SECOND)) {
        total += i128::from(whole_fraction(fraction)?);
    } else if !rest.is_empty() {
        return None;
    }
    let total = i64::try_from(if negative != minus { -total } else { total }).ok()?;
    (matches!(ty, Type::DayTime(..)) || i32::try_from(total).is_ok()).then_some(total)
}

fn whole_fraction(text: &str) -> Option<i64> {
    let (digits, rest) = split_digits(text);
    (rest.is_empty() && digits.len() <= 9).then(|| fraction_micros(digits))
}

/// What a list of amounts and units adds up to.
#[derive(Default)]
pub struct UnitList {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
    /// The year-month fields that the list names.
    year_month: Vec<u8>,
    /// The day-time fields that the list names.
    day_time: Vec<u8>,
}

impl UnitList {
    /// `[interval] 1 day -2.5 seconds`
    pub fn parse(text: &str) -> Option<Self> {
        let text = trim(text).to_ascii_lowercase();
        let mut words = text.split_whitespace().peekable();
        words.next_if_eq(&"interval");
        words.peek()?;
        let mut list = Self::default();
        while let Some(word) = words.next() {
            let (negative, number) = signed(word);
            let number = if number.is_empty() { words.next()? } else { number };
            let unit = words.next()?;
            list.add(negative, number, unit.strip_suffix('s').unwrap_or(unit))?;
        }
        Some(list)
    }

    fn add(&mut self, negative: bool, number: &str, unit: &str) -> Option<()> {
        let sign = if negative { -1 } else { 1 };
        let (whole, rest) = split_digits(number);
        let fraction = match rest {
            "" => 0,
            _ => whole_fraction(rest.strip_prefix('.').filter(|_| unit == "second")?)?,
        };
        let count =
            if whole.is_empty() && rest.len() > 1 { 0 } else { whole.parse::<i64>().ok()? };
        let times = |size: i64| (count * sign).checked_mul(size)?.checked_add(fraction * sign);
        let small = |total: i32, size| total.checked_add(times(size)?.try_into().ok()?);
        match unit {
            "year" | "month" => {
                self.months = small(self.months, if unit == "year" { 12 } else { 1 })?;
                self.year_month.push(u8::from(unit == "month"));
            }
            "week" | "day" => {
                self.days = small(self.days, if unit == "week" { 7 } else { 1 })?;
                self.day_time.push(0);
            }
            _ => {
                let (size, field) = match unit {
                    "hour" => (HOUR, 1),
                    "minute" => (MINUTE, 2),
                    "second" => (MICROS_PER_SECOND, 3),
                    "millisecond" => (1000, 3),
                    "microsecond" => (1, 3),
                    _ => return None,
                };
                self.micros = self.micros.checked_add(times(size)?)?;
                self.day_time.push(field);
            }
        }
        Some(())
    }

    pub fn calendar(&self) -> Value {
        Value::Interval { months: self.months, days: self.days, micros: self.micros }
    }

    /// The ANSI interval that spans the units named; there is none for months beside days.
    pub fn ansi(&self) -> Option<(Value, Type)> {
        let span = |fields: &[u8]| fields.iter().copied().minmax().into_option();
        match (span(&self.year_month), span(&self.day_time)) {
            (Some((first, last)), None) => Some((self.months.into(), Type::YearMonth(first, last))),
            (None, Some((first, last))) => {
                let micros = super::datetime::at(self.days.into(), self.micros)?;
                Some((micros.into(), Type::DayTime(first, last)))
            }
            _ => None,
        }
    }
}
