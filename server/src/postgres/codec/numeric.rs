//! `numeric`: a sign, and base-10000 digits with the weight of the first.

use super::field::{Fault, take};

const POSITIVE: u16 = 0x0000;
const NEGATIVE: u16 = 0x4000;

static POWERS: [u128; 39] = {
    let (mut powers, mut exponent) = ([1; 39], 1);
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// The decimal type that a `numeric` is read as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
