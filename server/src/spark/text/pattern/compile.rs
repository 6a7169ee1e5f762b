//! From the text of a pattern to its parts.

use std::iter::Peekable;
use std::str::Chars;

use super::{Field, MONTHS, Number, Offset, Part, WEEKDAYS};
use crate::error::{Error, Result};

const DEEPEST_SECTION: usize = 32;
const WIDEST_NUMBER: usize = 18;

/// The letters that Spark 2 took any number of. Misusing them has a condition of its own.
const OLD_LETTERS: &str = "GyMdkHmsSEDFwWahKzZYuXL";

pub fn compile(text: &str, parsing: bool) -> Result<Vec<Part>> {
    let unquoted = || text.split('\'').step_by(2).flat_map(str::chars);
    if let Some(letter) = unquoted().find(|c| "YWwuec".contains(*c)) {
        let message = format!(
            "The pattern '{text}' has the week-based letter '{letter}', which Spark 3.0 dropped. \
             Use 'y' for the year, or the function EXTRACT."
        );
        let condition = "INCONSISTENT_BEHAVIOR_CROSS_VERSION.DATETIME_WEEK_BASED_PATTERN";
        return Err(Error::runtime(condition, message));
    }
    let has_era = unquoted().any(|c| c == 'G');
    let mut compiler = Compiler { chars: text.chars().peekable(), parsing, has_era };
    compiler.section(0).map_err(|reason| {
        let message = format!("The datetime pattern '{text}' is invalid: {reason}.");
        let was_valid = text.matches('\'').count().is_multiple_of(2)
            && unquoted().all(|c| !c.is_ascii_alphabetic() || OLD_LETTERS.contains(c));
        if was_valid {
            let condition = "INCONSISTENT_BEHAVIOR_CROSS_VERSION.DATETIME_PATTERN_RECOGNITION";
            return Error::runtime(condition, message);
        }
        Error::runtime("INVALID_DATETIME_PATTERN.WITH_SUGGESTION", message)
    })
}

struct Compiler<'a> {
    chars: Peekable<Chars<'a>>,
    parsing: bool,
    has_era: bool,
}

impl Compiler<'_> {
    fn section(&mut self, depth: usize) -> Result<Vec<Part>, String> {
        let mut parts = Vec::new();
        while let Some(symbol) = self.chars.next() {
            parts.push(match symbol {
                '[' if depth < DEEPEST_SECTION => Part::Optional(self.section(depth + 1)?),
                ']' if depth > 0 => break,
                '[' | ']' | '{' | '}' | '#' => return Err(format!("'{symbol}' needs quotes here")),
                '\'' => Part::Literal(self.quoted()?),
                letter if letter.is_ascii_alphabetic() => {
                    let count = 1 + std::iter::from_fn(|| self.chars.next_if_eq(&letter)).count();
                    let run = || letter.to_string().repeat(count);
                    if self.parsing && "EFqQ".contains(letter) {
                        return Err(format!("'{}' can be written but not read", run()));
                    }
                    self.letters(letter, count).ok_or_else(|| format!("'{}' is no field", run()))?
                }
                other => Part::Literal(other.into()),
            });
        }
        reserve_digits(&mut parts);
        Ok(parts)
    }

    fn quoted(&mut self) -> Result<String, String> {
        let mut text = String::new();
        loop {
            match self.chars.next().ok_or("a quote is not closed")? {
                '\'' if self.chars.next_if_eq(&'\'').is_none() => break,
                other => text.push(other),
            }
        }
        Ok(if text.is_empty() { "'".to_owned() } else { text })
    }

    fn letters(&self, letter: char, count: usize) -> Option<Part> {
        let number = |field, most_digits| {
            Part::Number(Number { field, least_digits: count, most_digits, reserved: 0 })
        };
        let short_number = |field| number(field, if count == 2 { 2 } else { WIDEST_NUMBER });
        let names = |field, names: &[&'static str]| {
            let shown = |name: &&'static str| if count < 4 { &name[..3] } else { *name };
            Part::Name(field, names.iter().map(shown).collect())
        };
        let offset = |letters, z_for_zero| Part::Offset(Offset { letters, z_for_zero });
        Some(match (letter, count) {
            ('G', 1..=3) => Part::Name(Field::Era, vec!["BC", "AD"]),
            ('G', 4) => Part::Name(Field::Era, vec!["Before Christ", "Anno Domini"]),
            ('y', 1..=6) => short_number(if self.has_era { Field::YearOfEra } else { Field::Year }),
            ('Q' | 'q', 1..=2) => short_number(Field::Quarter),
            ('Q' | 'q', 3) => Part::Name(Field::Quarter, vec!["Q1", "Q2", "Q3", "Q4"]),
            ('Q' | 'q', 4) => {
                names(Field::Quarter, &["1st quarter", "2nd quarter", "3rd quarter", "4th quarter"])
            }
            ('M' | 'L', 1..=2) => short_number(Field::Month),
            ('M' | 'L', 3..=4) => names(Field::Month, MONTHS),
            ('d', 1..=2) => short_number(Field::Day),
            ('D', 1) => short_number(Field::DayOfYear),
            ('D', 2..=3) => number(Field::DayOfYear, 3),
            ('E', 1..=4) => names(Field::Weekday, WEEKDAYS),
            ('F', 1) => short_number(Field::AlignedWeekday),
            ('a', 1) => Part::Name(Field::HalfDay, vec!["AM", "PM"]),
            ('H', 1..=2) => short_number(Field::Hour),
            ('k', 1..=2) => short_number(Field::ClockHour),
            ('K', 1..=2) => short_number(Field::HourOfHalf),
            ('h', 1..=2) => short_number(Field::ClockHourOfHalf),
            ('m', 1..=2) => short_number(Field::Minute),
            ('s', 1..=2) => short_number(Field::Second),
            ('S', 1..=9) => Part::Fraction(count),
            ('V', 2) => Part::ZoneId,
            ('z', 1..=4) => Part::ZoneName { full: count == 4 },
            ('O', 1 | 4) | ('Z', 4) => Part::GmtOffset { full: count == 4 },
            ('X', 1..=5) | ('Z', 5) => offset(count, true),
            ('x', 1..=5) => offset(count, false),
            ('Z', 1..=3) => offset(2, false),
            _ => return None,
        })
    }
}

/// In `yyyyMMdd` the year may have any number of digits, but must leave four.
fn reserve_digits(parts: &mut [Part]) {
    let mut following = 0;
    for part in parts.iter_mut().rev() {
        following = match part {
            Part::Number(number) if number.least_digits == number.most_digits => {
                following + number.least_digits
            }
            Part::Fraction(1) => following + 1,
            Part::Number(number) => {
                number.reserved = following;
                0
            }
            _ => 0,
        };
    }
}
