//! Decimals as unscaled integers: rounding, rescaling, and conversion to and from floats.

use crate::error::{Class, Error};
use crate::spark::text::number::Digits;
use crate::spark::types::Type;

const POWERS: [i128; 39] = {
    let (mut powers, mut exponent) = ([1; 39], 1);
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// Ten to a power of at most 38.
#[inline]
pub fn pow10(exponent: u8) -> i128 {
    POWERS[usize::from(exponent.min(38))]
}

/// The precision and scale that hold every value of an exact numeric type.
pub fn shape(ty: &Type) -> Option<(u8, u8)> {
    Some(match *ty {
        Type::Byte => (3, 0),
        Type::Short => (5, 0),
        Type::Int => (10, 0),
        Type::Long => (20, 0),
        Type::Decimal(precision, scale) => (precision, scale),
        _ => return None,
    })
}

#[inline]
pub fn fit(unscaled: i128, precision: u8) -> Option<i128> {
    (unscaled.unsigned_abs() < pow10(precision).unsigned_abs()).then_some(unscaled)
}

/// Rounds half away from zero; `None` for a zero divisor.
#[inline]
pub fn divide(dividend: i128, divisor: i128) -> Option<i128> {
    let (a, b) = (dividend.unsigned_abs(), divisor.unsigned_abs());
    // Division is several times faster in 64 bits.
    let whole = match (u64::try_from(a), u64::try_from(b)) {
        (Ok(a), Ok(b)) => a.checked_div(b)?.into(),
        _ => a.checked_div(b)?,
    };
    let rest = a - whole * b;
    let rounded = i128::try_from(whole + u128::from(rest >= b - rest)).ok()?;
    Some(if (dividend < 0) == (divisor < 0) { rounded } else { -rounded })
}

/// A checked product that skips the slow 128-bit check when both factors are small.
#[inline]
pub fn multiply(a: i128, b: i128) -> Option<i128> {
    match (i64::try_from(a), i64::try_from(b)) {
        (Ok(a), Ok(b)) => Some(i128::from(a) * i128::from(b)),
        _ => a.checked_mul(b),
    }
}

/// The same number at another scale, rounded half away from zero, if it fits.
#[inline]
pub fn rescale(unscaled: i128, from_scale: u8, precision: u8, scale: u8) -> Option<i128> {
    let rescaled = match scale.checked_sub(from_scale) {
        Some(more) => multiply(unscaled, pow10(more))?,
        None => divide(unscaled, pow10(from_scale - scale))?,
    };
    fit(rescaled, precision)
}

/// The nearest double.
#[inline]
pub fn to_double(unscaled: i128, scale: u8) -> f64 {
    // One division of two exact doubles rounds once.
    match unscaled.unsigned_abs() < 1 << 53 && scale <= 18 {
        true => unscaled as i64 as f64 / pow10(scale) as i64 as f64,
        false => format!("{unscaled}e-{scale}").parse().unwrap_or(f64::NAN),
    }
}

/// Reads up to 18 digits, with perhaps a minus and a point, if the number fits.
#[inline]
pub fn from_plain(text: &str, precision: u8, scale: u8) -> Option<i128> {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let (mut unscaled, mut fraction) = (0_i64, None);
    if !(1..=18).contains(&digits.len()) {
        return None;
    }
    for (at, byte) in digits.iter().enumerate() {
        match byte {
            b'0'..=b'9' => unscaled = unscaled * 10 + i64::from(byte - b'0'),
            b'.' if at > 0 && fraction.is_none() => fraction = Some((digits.len() - at - 1) as u8),
            _ => return None,
        }
    }
    let unscaled = if digits.len() < text.len() { -unscaled } else { unscaled };
    rescale(unscaled.into(), fraction.unwrap_or(0), precision, scale)
}

/// Rounds the digits that the double prints as, not its binary value.
pub fn from_double(double: f64, precision: u8, scale: u8) -> Option<i128> {
    from_plain(ryu::Buffer::new().format(double), precision, scale)
        .or_else(|| Digits::parse(&format!("{double:e}"))?.to_decimal(precision, scale))
}

pub fn out_of_range(value: &str, precision: u8, scale: u8) -> Error {
    let message = format!(
        "{value} cannot be represented as Decimal({precision}, {scale}). Use a wider type, or set \
         \"spark.sql.ansi.enabled\" to \"false\" to get NULL instead."
    );
    Error::new(Class::Arithmetic, "NUMERIC_VALUE_OUT_OF_RANGE.WITH_SUGGESTION", message)
}
