//! `numeric`: a sign, and base-10000 digits with the weight of the first.

use serde::{Deserialize, Serialize};

use super::field::{Fault, take};

const POSITIVE: u16 = 0x0000;
const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const INFINITY: u16 = 0xD000;
const NEGATIVE_INFINITY: u16 = 0xF000;

pub(super) static POWERS: [u128; 39] = {
    let (mut powers, mut exponent) = ([1; 39], 1);
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// The decimal type that a `numeric` is read as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decimal {
    pub precision: u8,
    pub scale: u8,
    /// Whether digits past the scale are rounded half up. Otherwise they are an error.
    pub rounds: bool,
}

impl Decimal {
    /// The unscaled value.
    #[inline]
    pub(super) fn decode(self, mut bytes: &[u8]) -> Result<i128, Fault> {
        let [c0, c1, w0, w1, s0, s1, _, _] = take(&mut bytes)?;
        let (digits, []) = bytes.as_chunks::<2>() else { return Err(Fault::Malformed) };
        if digits.len() != usize::from(u16::from_be_bytes([c0, c1])) {
            return Err(Fault::Malformed);
        }
        // The power of ten that the first digit has in the unscaled value.
        let first = 4 * i32::from(i16::from_be_bytes([w0, w1])) + i32::from(self.scale);
        let magnitude = match short(digits, first) {
            Some(magnitude) => magnitude,
            None => self.long(digits, first)?,
        };
        if POWERS.get(usize::from(self.precision)).is_none_or(|limit| magnitude >= *limit) {
            return Err(Fault::TooManyDigits);
        }
        match u16::from_be_bytes([s0, s1]) {
            POSITIVE => Ok(magnitude as i128),
            NEGATIVE => Ok(-(magnitude as i128)),
            _ => Err(Fault::NotFinite),
        }
    }

    #[inline(never)]
    fn long(self, digits: &[[u8; 2]], first: i32) -> Result<u128, Fault> {
        let (mut sum, mut exponent) = (0_u128, first);
        for digit in digits.iter().map(|digit| u32::from(u16::from_be_bytes(*digit))) {
            let term = match exponent {
                _ if digit == 0 => Some(0),
                0.. => POWERS.get(exponent as usize).and_then(|p| p.checked_mul(digit.into())),
                -4..0 => {
                    let unit = 10_u32.pow(exponent.unsigned_abs());
                    (self.rounds || digit % unit == 0).then(|| ((digit + unit / 2) / unit).into())
                }
                _ => self.rounds.then_some(0),
            };
            sum = term.and_then(|term| sum.checked_add(term)).ok_or(Fault::TooManyDigits)?;
            exponent -= 4;
        }
        Ok(sum)
    }
}

/// The usual value: up to four digits, which fit 64 bits, with nothing to round.
#[inline(always)]
fn short(digits: &[[u8; 2]], first: i32) -> Option<u128> {
    if digits.len() > 4 {
        return None;
    }
    let sum = digits.iter().fold(0, |sum, d| sum * 10_000 + u64::from(u16::from_be_bytes(*d)));
    // Each divisor is a constant, so that the compiler multiplies instead.
    let divided = |unit: u64| sum.is_multiple_of(unit).then_some(u128::from(sum / unit));
    match first - 4 * (digits.len() as i32 - 1) {
        -1 => divided(10),
        -2 => divided(100),
        -3 => divided(1000),
        last @ 0..=19 => POWERS.get(last as usize).map(|p| u128::from(sum) * u128::from(*p as u64)),
        _ => None,
    }
}

/// Appends `unscaled` times ten to the power of minus `scale`.
pub(super) fn encode(unscaled: i128, scale: i16, out: &mut Vec<u8>) {
    // The lowest digit is filled with zeros, so that the point falls between two digits.
    let padding = (-scale).rem_euclid(4);
    let magnitude = unscaled.unsigned_abs();
    let (mut rest, lowest) = match padding {
        0 => split::<10_000>(magnitude),
        1 => split::<1000>(magnitude),
        2 => split::<100>(magnitude),
        _ => split::<10>(magnitude),
    };
    let mut digits = [0; 11];
    let mut first = digits.len() - 1;
    digits[first] = lowest * 10_u16.pow(padding as u32);
    while rest > 0 {
        first -= 1;
        (rest, digits[first]) = split::<10_000>(rest);
    }
    let digits = &digits[first..];
    let weight = digits.len() as i16 - 1 - (scale + padding) / 4;
    let sign = if unscaled < 0 { NEGATIVE } else { POSITIVE };
    let header = [digits.len() as u16, weight as u16, sign, scale.max(0) as u16];
    out.extend_from_slice(header.map(u16::to_be_bytes).as_flattened());
    digits.iter().for_each(|digit| out.extend_from_slice(&digit.to_be_bytes()));
}

pub(super) fn encode_not_finite(value: f64, out: &mut Vec<u8>) {
    let sign = match value {
        f64::INFINITY => INFINITY,
        f64::NEG_INFINITY => NEGATIVE_INFINITY,
        _ => NAN,
    };
    out.extend_from_slice([0, 0, sign, 0].map(u16::to_be_bytes).as_flattened());
}

/// The quotient and the remainder. Dividing 128 bits is slow, and seldom needed.
#[inline(always)]
fn split<const UNIT: u64>(value: u128) -> (u128, u16) {
    match u64::try_from(value) {
        Ok(value) => ((value / UNIT).into(), (value % UNIT) as u16),
        Err(_) => (value / u128::from(UNIT), (value % u128::from(UNIT)) as u16),
    }
}
