//! Values as the text that PostgreSQL's input functions take, whatever the session's settings.

use std::io::{self, Write};

use super::Fault;
use super::cell::Cell;
use super::datum::{Datum, Scalar};
use crate::spark::cast::decimal::pow10;
use crate::spark::text::calendar;
use crate::spark::types::MAX_PRECISION;
use crate::spark::zone::MICROS_PER_DAY;

/// The bytes that COPY escapes. No escape holds a second backslash, so replacing them in this order
/// undoes them.
pub const ESCAPES: [(u8, &str); 4] =
    [(b'\t', "\\t"), (b'\n', "\\n"), (b'\r', "\\r"), (b'\\', "\\134")];

pub fn field(cell: &Cell, row: usize, is_last: bool, out: &mut Vec<u8>) -> Result<(), Fault> {
    if cell.is_null(row) {
        out.extend_from_slice(b"\\N");
    } else {
        escaped(cell, row, &ESCAPES, out)?;
    }
    out.push(if is_last { b'\n' } else { b'\t' });
    Ok(())
}

pub fn escaped(
    cell: &Cell,
    row: usize,
    escapes: &[(u8, &str)],
    out: &mut Vec<u8>,
) -> Result<(), Fault> {
    let start = out.len();
    (cell.put)(row, out)?;
    let escape = |byte: u8| escapes.iter().find(|(plain, _)| *plain == byte);
    if let Some(clean) = out[start..].iter().position(|byte| escape(*byte).is_some()) {
        let raw = start + clean..out.len();
        for at in raw.clone() {
            match escape(out[at]) {
                Some((_, sequence)) => out.extend_from_slice(sequence.as_bytes()),
                None => out.push(out[at]),
            }
        }
        out.drain(raw);
    }
    Ok(())
}

/// The datum must have been assigned to the type. Types without a zone ignore the one given.
pub fn put(datum: Datum, to: Scalar, out: &mut Vec<u8>) -> io::Result<()> {
    match datum {
        Datum::Bool(bit) if to == Scalar::Bits => write!(out, "{}", u8::from(bit)),
        Datum::Bool(truth) => write!(out, "{truth}"),
        Datum::Int(n) => write!(out, "{n}"),
        Datum::Float4(x) => write!(out, "{x:e}"),
        Datum::Float8(x) => write!(out, "{x:e}"),
        Datum::Decimal(digits, 0) => write!(out, "{digits}"),
        Datum::Decimal(digits, scale @ 1..) if scale <= MAX_PRECISION.into() => {
            let (sign, unit) = (if digits < 0 { "-" } else { "" }, pow10(scale as u8));
            let (whole, fraction) = ((digits / unit).abs(), (digits % unit).abs());
            write!(out, "{sign}{whole}.{fraction:00$}", scale as usize)
        }
        Datum::Decimal(digits, scale) => write!(out, "{digits}e{}", -scale),
        Datum::Text(text) => out.write_all(text),
        Datum::Bytes(bytes) => {
            out.write_all(b"\\x")?;
            bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
        }
        Datum::Date(days) => date(days, None, out),
        Datum::Timestamp(micros) => {
            date(micros.div_euclid(MICROS_PER_DAY), Some(micros.rem_euclid(MICROS_PER_DAY)), out)
        }
        Datum::Time(micros) => clock(micros, out).and_then(|()| out.write_all(b"+00")),
        Datum::Interval(months, days, micros) => {
            write!(out, "{months:+} mons {days:+} days {}", if micros < 0 { '-' } else { '+' })?;
            clock(micros, out)
        }
    }
}

fn date(days: i64, time: Option<i64>, out: &mut Vec<u8>) -> io::Result<()> {
    let (year, month, day) = calendar::civil(days);
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    write!(out, "{year:04}-{month:02}-{day:02}")?;
    if let Some(micros) = time {
        out.push(b' ');
        put(Datum::Time(micros), Scalar::Timetz, out)?;
    }
    out.write_all(era.as_bytes())
}

/// Without the sign.
fn clock(micros: i64, out: &mut Vec<u8>) -> io::Result<()> {
    let (seconds, fraction) =
        (micros.unsigned_abs() / 1_000_000, micros.unsigned_abs() % 1_000_000);
    write!(out, "{:02}:{:02}:{:02}.{fraction:06}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
