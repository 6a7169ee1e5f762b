//! Values as text and text as values, in the forms that Spark prints and accepts.

pub mod calendar;
pub mod datetime;
pub mod formatter;
pub mod interval;
pub mod julian;
pub mod legacy;
mod literal;
pub mod number;
pub mod pattern;
mod print;
mod scan;

pub use literal::{literal_name, literal_sql, typed_literal};
pub use print::{bracketed, format, pretty};
pub use scan::find_byte;

/// Drops the spaces and control characters that Spark ignores around a value.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c <= ' ' || c == '\x7f')
}

/// Whether the text starts with a minus, and what follows its sign.
fn signed(text: &str) -> (bool, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (true, rest),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// The leading digits, and the rest.
fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// The microseconds in the digits after a second's point; finer digits are dropped.
fn fraction_micros(digits: &str) -> i64 {
    let padded = digits.bytes().chain(std::iter::repeat(b'0')).take(6);
    padded.fold(0, |micros, digit| micros * 10 + i64::from(digit - b'0'))
}

/// `.25` for 250,000 microseconds, and nothing for none.
fn fraction_text(micros: u64) -> String {
    format!(".{micros:06}").trim_end_matches('0').trim_end_matches('.').to_owned()
}
