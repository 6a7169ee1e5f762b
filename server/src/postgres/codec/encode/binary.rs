//! Values in PostgreSQL's binary formats.

use super::Fault;
use super::cell::Cell;
use super::datum::{Datum, Scalar};
use crate::postgres::codec::fixed::EPOCH_DAYS;
use crate::postgres::codec::numeric;
use crate::spark::zone::MICROS_PER_DAY;

/// A length and that many bytes, or -1 for NULL.
#[inline(always)]
pub fn field(cell: &Cell, row: usize, out: &mut Vec<u8>) -> Result<(), Fault> {
    out.extend_from_slice(&(-1_i32).to_be_bytes());
    if cell.is_null(row) {
        return Ok(());
    }
    let start = out.len();
    (cell.put)(row, out)?;
    let length = i32::try_from(out.len() - start).map_err(|_| Fault::TooLarge)?;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

/// The datum must have been assigned to the type.
#[inline(always)]
pub fn put(datum: Datum, to: Scalar, out: &mut Vec<u8>) -> Result<(), Fault> {
    match (datum, to) {
        (Datum::Bool(bit), Scalar::Bits) => out.extend([0, 0, 0, 1, u8::from(bit) << 7]),
        (Datum::Bool(truth), _) => out.push(truth.into()),
        (Datum::Int(n), Scalar::Int2) => out.extend_from_slice(&(n as i16).to_be_bytes()),
        (Datum::Int(n), Scalar::Int4) => out.extend_from_slice(&(n as i32).to_be_bytes()),
        (Datum::Int(n), _) => out.extend_from_slice(&n.to_be_bytes()),
        (Datum::Float4(x), _) => out.extend_from_slice(&x.to_be_bytes()),
        (Datum::Float8(x), Scalar::Numeric) => numeric::encode_not_finite(x, out),
        (Datum::Float8(x), _) => out.extend_from_slice(&x.to_be_bytes()),
        (Datum::Decimal(digits, scale), _) => numeric::encode(digits, scale, out),
        (Datum::Text(text), Scalar::Jsonb) => {
            out.push(1);
            out.extend_from_slice(text);
        }
        (Datum::Text(text), Scalar::Uuid) => out.extend(uuid(text).ok_or(Fault::Invalid)?),
        (Datum::Text(bytes) | Datum::Bytes(bytes), _) => out.extend_from_slice(bytes),
        // The least value would mean -infinity. PostgreSQL checks the range of the others.
        (Datum::Date(days), _) => {
            let days = i32::try_from(days - i64::from(EPOCH_DAYS)).ok().filter(|d| *d > i32::MIN);
            out.extend_from_slice(&days.ok_or(Fault::TimeOutOfRange)?.to_be_bytes());
        }
        (Datum::Timestamp(micros), _) => {
            let micros = micros.checked_sub(i64::from(EPOCH_DAYS) * MICROS_PER_DAY);
            let micros = micros.filter(|micros| *micros > i64::MIN).ok_or(Fault::TimeOutOfRange)?;
            out.extend_from_slice(&micros.to_be_bytes());
        }
        (Datum::Time(micros), _) => {
            out.extend_from_slice(&micros.to_be_bytes());
            if to == Scalar::Timetz {
                out.extend([0; 4]);
            }
        }
        (Datum::Interval(months, days, micros), _) => {
            out.extend_from_slice(&micros.to_be_bytes());
            out.extend_from_slice(&days.to_be_bytes());
            out.extend_from_slice(&months.to_be_bytes());
        }
    }
    Ok(())
}

/// PostgreSQL takes braces around the digits, and a hyphen between any groups of four.
fn uuid(text: &[u8]) -> Option<[u8; 16]> {
    let mut rest = text.strip_prefix(b"{").and_then(|t| t.strip_suffix(b"}")).unwrap_or(text);
    let mut bytes = [0; 16];
    for (index, pair) in bytes.chunks_exact_mut(2).enumerate() {
        rest = rest.strip_prefix(b"-").filter(|_| index > 0).unwrap_or(rest);
        hex::decode_to_slice(rest.split_off(..4)?, pair).ok()?;
    }
    rest.is_empty().then_some(bytes)
}
