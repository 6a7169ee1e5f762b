//! Numbers and booleans as Java prints them and as Spark's `CAST` reads them.

use std::fmt::LowerExp;
use std::str::FromStr;

use super::{signed, split_digits, trim};

/// The fewest digits that identify the number, laid out as by Java's `Double.toString`.
pub fn format_float<F: ryu::Float + LowerExp + Into<f64>>(float: F) -> String {
    let (wide, mut plain): (f64, _) = (float.into(), String::new());
    if write_plain_float(float, &mut plain) {
        return plain;
    }
    if !wide.is_finite() {
        let infinity = if wide < 0.0 { "-Infinity" } else { "Infinity" };
        return if wide.is_nan() { "NaN" } else { infinity }.to_owned();
    }
    let shortest = format!("{float:e}");
    // Java always gives a second digit, and the closest one: the least double is 4.9E-324.
    let text = if shortest.contains('.') { shortest } else { format!("{float:.1e}") };
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    let exponent: i32 = exponent.parse().unwrap_or(0);
    if !(-3..7).contains(&exponent) {
        return format!("{mantissa}E{exponent}");
    }
    let (negative, mantissa) = signed(mantissa);
    let zeros = "0".repeat(exponent.min(0).unsigned_abs() as usize);
    let whole = exponent.max(0) as usize + 1;
    let digits = format!("{zeros}{:0<whole$}", mantissa.replace('.', ""));
    let (whole, fraction) = digits.split_at(whole);
    let sign = if negative { "-" } else { "" };
    format!("{sign}{whole}.{:0<1}", fraction.trim_end_matches('0'))
}

/// Adds [`format_float`] if that is a number with no exponent, and says whether it is.
pub fn write_plain_float<F: ryu::Float + Into<f64>>(float: F, out: &mut String) -> bool {
    let wide: f64 = float.into();
    let is_plain = wide == 0.0 || (1e-3..1e7).contains(&wide.abs());
    if is_plain {
        out.push_str(ryu::Buffer::new().format_finite(float));
    }
    is_plain
}

/// Every digit of the scale, and no exponent.
pub fn format_decimal(unscaled: i128, scale: u8) -> String {
    let mut text = String::new();
    write_decimal(unscaled, scale, &mut text);
    text
}

pub fn write_decimal(unscaled: i128, scale: u8, out: &mut String) {
    let (mut buffer, scale) = (itoa::Buffer::new(), usize::from(scale));
    let digits = match u64::try_from(unscaled.unsigned_abs()) {
        Ok(small) => buffer.format(small),
        Err(_) => buffer.format(unscaled.unsigned_abs()),
    };
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
    if unscaled < 0 {
        out.push('-');
    }
    out.push_str(if whole.is_empty() { "0" } else { whole });
    if scale > 0 {
        out.push('.');
        (fraction.len()..scale).for_each(|_| out.push('0'));
        out.push_str(fraction);
    }
}

/// Adds the last `N` digits of a number that is not negative.
#[inline]
pub fn write_digits<const N: usize>(number: i64, out: &mut String) {
    let (mut digits, mut rest) = ([0; N], number as u32);
    for digit in digits.iter_mut().rev() {
        (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
    }
    digits.into_iter().for_each(|digit| out.push(digit.into()));
}

/// Java's `BigDecimal.toString`, which gives an exponent to numbers below a millionth.
pub fn format_decimal_scientific(unscaled: i128, scale: u8) -> String {
    let digits = unscaled.unsigned_abs().to_string().len() as u8;
    match i32::from(digits) - 1 - i32::from(scale) {
        exponent @ ..-6 => format!("{}E{exponent}", format_decimal(unscaled, digits - 1)),
        _ => format_decimal(unscaled, scale),
    }
}

pub fn parse_boolean(text: &str) -> Option<bool> {
    let among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(trim(text)));
    let truth = among(["t", "true", "y", "yes", "1"]);
    (truth || among(["f", "false", "n", "no", "0"])).then_some(truth)
}

pub fn parse_integer(text: &str) -> Option<i64> {
    trim(text).parse().ok()
}

/// The whole part of a number that may have a fraction, as casts read it without ANSI mode.
pub fn parse_truncated(text: &str) -> Option<i64> {
    let Some((whole, fraction)) = trim(text).split_once('.') else { return parse_integer(text) };
    let whole = if signed(whole).1.is_empty() { Some(0) } else { whole.parse().ok() };
    whole.filter(|_| split_digits(fraction).1.is_empty())
}

/// What Java's `parseDouble` takes, and `inf`, `infinity` and `nan` in any case.
pub fn parse_float<F: FromStr>(text: &str) -> Option<F> {
    let text = trim(text);
    let unsigned = signed(text).1;
    if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return match unsigned {
            "NaN" => unsigned.parse().ok(),
            _ if unsigned.len() < text.len() && unsigned.eq_ignore_ascii_case("nan") => None,
            _ => text.parse().ok(),
        };
    }
    let text = text.strip_suffix(['d', 'D', 'f', 'F']).unwrap_or(text);
    text.parse().ok().or_else(|| hexadecimal(text)?.to_string().parse().ok())
}

/// `0x1.8p3`
fn hexadecimal(text: &str) -> Option<f64> {
    let (negative, text) = signed(text);
    let text = text.to_ascii_lowercase();
    let (mantissa, exponent) = text.strip_prefix("0x")?.split_once('p')?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = u128::from_str_radix(&format!("0{whole}{fraction}"), 16).ok()?;
    let exponent = f64::from(exponent.parse::<i32>().ok()?) - 4.0 * fraction.len() as f64;
    let magnitude =
        digits as f64 * (exponent / 2.0).floor().exp2() * (exponent / 2.0).ceil().exp2();
    let valid = whole.len() + fraction.len() > 0;
    valid.then_some(if negative { -magnitude } else { magnitude })
}

/// A decimal number of any size, as written.
pub struct Digits {
    negative: bool,
    /// Without leading zeros.
    digits: Vec<u8>,
    scale: i64,
}

impl Digits {
    pub fn parse(text: &str) -> Option<Self> {
        let (negative, text) = signed(trim(text));
        let (whole, rest) = split_digits(text);
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), split_digits);
        let exponent: i32 = match rest {
            "" => 0,
            _ => rest.strip_prefix(['e', 'E'])?.parse().ok()?,
        };
        let digits = whole.bytes().chain(fraction.bytes()).map(|digit| digit - b'0');
        (whole.len() + fraction.len() > 0).then(|| Self {
            negative,
            digits: digits.skip_while(|digit| *digit == 0).collect(),
            scale: fraction.len() as i64 - i64::from(exponent),
        })
    }

    /// How many digits stand before the point; negative when zeros follow it.
    pub fn whole_digits(&self) -> i64 {
        if self.digits.is_empty() { 0 } else { self.digits.len() as i64 - self.scale }
    }

    /// The unscaled value, rounded half away from zero, if it fits.
    pub fn to_decimal(&self, precision: u8, scale: u8) -> Option<i128> {
        let kept = self.whole_digits() + i64::from(scale);
        let Ok(kept) = usize::try_from(kept) else { return Some(0) };
        if kept > usize::from(precision) {
            return None;
        }
        let digit = |at: usize| i128::from(self.digits.get(at).copied().unwrap_or(0));
        let value = (0..kept).fold(0, |n, at| n * 10 + digit(at)) + i128::from(digit(kept) >= 5);
        (value < 10_i128.pow(precision.into())).then_some(if self.negative {
            -value
        } else {
            value
        })
    }
}
