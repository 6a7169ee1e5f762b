//! `numeric` as PostgreSQL prints it: a sign, digits and a point, never with an exponent.

use super::field::Fault;
use super::numeric::{Decimal, POWERS};

/// The most digits that always fit 64 bits.
const SHORT: usize = 19;

/// The unscaled value.
#[inline(always)]
pub fn parse(text: &[u8], ty: Decimal) -> Result<i128, Fault> {
    let after_minus = text.strip_prefix(b"-");
    let unsigned = after_minus.unwrap_or(text);
    let magnitude = match short(unsigned, ty.scale.into()) {
        Some(magnitude) => magnitude,
        None => long(unsigned, ty)?,
    };
    if POWERS.get(usize::from(ty.precision)).is_none_or(|limit| magnitude >= *limit) {
        return Err(Fault::TooManyDigits);
    }
    Ok(if after_minus.is_some() { -(magnitude as i128) } else { magnitude as i128 })
}

/// The digits before the point, and those after it.
#[inline(always)]
fn split(text: &[u8], scale: usize) -> (&[u8], &[u8]) {
    // A column that declares its scale has the point at one place.
    let declared = text.len().checked_sub(scale + 1).filter(|at| text.get(*at) == Some(&b'.'));
    let point = declared.or_else(|| text.iter().position(|byte| *byte == b'.'));
    point.and_then(|at| Some((text.get(..at)?, text.get(at + 1..)?))).unwrap_or((text, &[]))
}

/// The usual value, which fits 64 bits and has nothing to round.
#[inline(always)]
fn short(text: &[u8], scale: usize) -> Option<u128> {
    if !(1..=SHORT).contains(&text.len()) {
        return None;
    }
    let (whole, fraction) = split(text, scale);
    let append = |sum: u64, byte: &u8| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then(|| sum * 10 + u64::from(digit))
    };
    let sum = u128::from(fraction.iter().try_fold(whole.iter().try_fold(0, append)?, append)?);
    match scale.checked_sub(fraction.len())? {
        0 => Some(sum),
        missing => POWERS.get(missing)?.checked_mul(sum),
    }
}

#[inline(never)]
fn long(text: &[u8], ty: Decimal) -> Result<u128, Fault> {
    let scale = usize::from(ty.scale);
    let (whole, fraction) = split(text, scale);
    if whole.is_empty() || !whole.iter().chain(fraction).all(u8::is_ascii_digit) {
        let is_special = text == b"NaN" || text == b"Infinity";
        return Err(if is_special { Fault::NotFinite } else { Fault::Malformed });
    }
    let (kept, dropped) = fraction.split_at(fraction.len().min(scale));
    if !ty.rounds && dropped.iter().any(|digit| *digit != b'0') {
        return Err(Fault::TooManyDigits);
    }
    let append = |sum: u128, digits: &[u8]| {
        let value = digits.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0'));
        sum.checked_mul(*POWERS.get(digits.len())?)?.checked_add(value.into())
    };
    let carry = u128::from(dropped.first().is_some_and(|digit| *digit >= b'5'));
    let sum = whole.chunks(SHORT).chain(kept.chunks(SHORT)).try_fold(0, append);
    sum.and_then(|sum| sum.checked_mul(*POWERS.get(scale - kept.len())?)?.checked_add(carry))
        .ok_or(Fault::TooManyDigits)
}
