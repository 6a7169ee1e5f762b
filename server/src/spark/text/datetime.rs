//! Dates, times and timestamps in the forms of Spark's `CAST`, which takes no pattern.

use std::ops::RangeInclusive;

use super::number::write_digits;
use super::{calendar, fraction_micros, fraction_text, signed, split_digits, trim};
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND, Zone};

pub fn format_date(days: i64) -> String {
    let mut text = String::with_capacity(10);
    write_date(days, &mut text);
    text
}

pub fn write_date(days: i64, out: &mut String) {
    let (year, month, day) = calendar::civil(days);
    match year {
        0..=9999 => write_digits::<4>(year, out),
        _ => out.push_str(&format!("{year:+05}")),
    }
    for part in [month, day] {
        out.push('-');
        write_digits::<2>(part, out);
    }
}

/// Microseconds since midnight.
pub fn format_time(micros: i64) -> String {
    let seconds = micros / MICROS_PER_SECOND;
    let fraction = fraction_text((micros % MICROS_PER_SECOND).unsigned_abs());
    format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// A wall-clock reading.
pub fn format_timestamp(local: i64) -> String {
    let (days, time) = (local.div_euclid(MICROS_PER_DAY), local.rem_euclid(MICROS_PER_DAY));
    format!("{} {}", format_date(days), format_time(time))
}

/// `yyyy[-m[m][-d[d]]]`; after a whole date, a space or `T` and all that follows are ignored.
pub fn parse_date(text: &str) -> Option<i64> {
    parse_whole_date(text).or_else(|| date_prefix(trim(text), 7).map(|(days, _)| days))
}

/// Exactly `yyyy-mm-dd`.
pub fn parse_whole_date(text: &str) -> Option<i64> {
    let &[a, b, c, d, b'-', e, f, b'-', g, h] = text.as_bytes() else { return None };
    let digits = [a, b, c, d, e, f, g, h];
    digits.iter().all(u8::is_ascii_digit).then_some(())?;
    let [a, b, c, d, e, f, g, h] = digits.map(|digit| i64::from(digit - b'0'));
    calendar::days(a * 1000 + b * 100 + c * 10 + d, e * 10 + f, g * 10 + h)
}

/// An instant. A zone in the text overrides `zone`, and a time alone is today's.
pub fn parse_timestamp(text: &str, zone: Zone) -> Option<i64> {
    let (days, time, own_zone) = timestamp_parts(text)?;
    let zone = own_zone.unwrap_or(zone);
    let today = || zone.to_local(chrono::Utc::now().timestamp_micros()).div_euclid(MICROS_PER_DAY);
    Some(zone.to_instant(at(days.unwrap_or_else(today), time)?))
}

/// A wall-clock reading. A zone in the text is ignored.
pub fn parse_timestamp_ntz(text: &str) -> Option<i64> {
    let (days, time, _) = timestamp_parts(text)?;
    at(days?, time)
}

/// Whether the text is a timestamp that names its zone.
pub fn has_zone(text: &str) -> bool {
    matches!(timestamp_parts(text), Some((_, _, Some(_))))
}

/// Microseconds since midnight, on a clock of 24 hours or with `AM` or `PM`.
pub fn parse_time(text: &str) -> Option<i64> {
    const HOUR: i64 = 3600 * MICROS_PER_SECOND;
    let text = trim(text).to_ascii_uppercase();
    let half = |(suffix, start)| Some((text.strip_suffix(suffix)?, start));
    let half = [("AM", 0), ("PM", 12 * HOUR)].into_iter().find_map(half);
    let (None, time, None) = timestamp_parts(half.map_or(&text, |(clock, _)| clock))? else {
        return None;
    };
    match half {
        Some((_, start)) => (HOUR..13 * HOUR).contains(&time).then(|| start + time % (12 * HOUR)),
        None => Some(time),
    }
}

/// The reading at a time of a day, if a timestamp can hold it.
pub fn at(days: i64, time: i64) -> Option<i64> {
    (i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(time)).try_into().ok()
}

/// `epoch`, `now`, `today`, `yesterday` or `tomorrow`, as an instant. Only constants take these.
pub fn special_instant(text: &str, zone: Zone, now: i64) -> Option<i64> {
    let today = zone.to_local(now).div_euclid(MICROS_PER_DAY);
    let midnight = |days| at(days, 0).map(|local| zone.to_instant(local));
    // A zone may follow the word, and changes nothing.
    let (word, stated) = trim(text).split_once(' ').unwrap_or((trim(text), ""));
    (stated.is_empty() || stated.trim().parse::<Zone>().is_ok()).then_some(())?;
    match word.to_ascii_lowercase().as_str() {
        "epoch" => Some(0),
        "now" if stated.is_empty() => Some(now),
        "today" => midnight(today),
        "yesterday" => midnight(today - 1),
        "tomorrow" => midnight(today + 1),
        _ => None,
    }
}

fn number(text: &str, width: RangeInclusive<usize>) -> Option<(i64, &str)> {
    let (digits, rest) = split_digits(text);
    width.contains(&digits.len()).then_some((digits.parse().ok()?, rest))
}

/// Up to two more numbers of one or two digits, each after `separator`, and how many there were.
fn more_numbers(mut rest: &str, separator: char, absent: i64) -> Option<([i64; 2], usize, &str)> {
    let (mut numbers, mut count) = ([absent; 2], 0);
    for slot in &mut numbers {
        let Some(next) = rest.strip_prefix(separator) else { break };
        (*slot, rest) = number(next, 1..=2)?;
        count += 1;
    }
    Some((numbers, count, rest))
}

/// The date at the start of the text, and what follows its space or `T`.
fn date_prefix(text: &str, year_digits: usize) -> Option<(i64, Option<&str>)> {
    let (negative, text) = signed(text);
    let (year, rest) = number(text, 4..=year_digits)?;
    let ([month, day], count, rest) = more_numbers(rest, '-', 1)?;
    let days = calendar::days(if negative { -year } else { year }, month, day)?;
    match rest {
        "" => Some((days, None)),
        _ => (count == 2).then_some((days, Some(rest.strip_prefix([' ', 'T'])?))),
    }
}

fn timestamp_parts(text: &str) -> Option<(Option<i64>, i64, Option<Zone>)> {
    let text = trim(text);
    let (days, clock) = match text.strip_prefix('T') {
        Some(clock) => (None, Some(clock)),
        None if split_digits(text).1.starts_with(':') => (None, Some(text)),
        None => date_prefix(text, 6).map(|(days, clock)| (Some(days), clock))?,
    };
    let Some(clock) = clock else { return Some((days, 0, None)) };
    let (hour, rest) = number(clock, 1..=2)?;
    let ([minute, second], count, rest) = more_numbers(rest, ':', 0)?;
    if hour > 23 || minute > 59 || second > 59 || (count < 2 && !rest.is_empty()) {
        return None;
    }
    let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), split_digits);
    let zone = if rest.is_empty() { None } else { Some(trim(rest).parse().ok()?) };
    let seconds = hour * 3600 + minute * 60 + second;
    Some((days, seconds * MICROS_PER_SECOND + fraction_micros(fraction), zone))
}
