//! `format_number`: the patterns of Java's `DecimalFormat`, other than those with an exponent.

use bigdecimal::{BigDecimal, RoundingMode};
use itertools::Itertools;

use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[Function::scalar("format_number", 2..=2, format_number)];

/// Java prints no more digits of a fraction than this.
const MOST_DIGITS: i64 = 340;

fn format_number(call: &mut Call) -> Result<Typed> {
    if !call.ty(0).is_numeric() {
        call.expect_at(0, &Type::Double)?;
    }
    if call.ty(1) != Type::String {
        call.expect_at(1, &Type::Int)?;
    }
    let ty = call.ty(0);
    let text = call.strict(Type::String, move |row| {
        let pattern = match &row[1] {
            Value::Int(..0) => return Ok(Value::Null),
            Value::Int(digits) => Pattern::standard(*digits.min(&MOST_DIGITS) as usize),
            pattern => Pattern::parse(pattern.str()?)?,
        };
        Ok(pattern.format(&row[0], &ty).into())
    });
    Ok(text?.nullable(true))
}

/// Whether a number has a minus sign, and the digits that it prints as if it is finite.
pub fn magnitude(number: &Value, ty: &Type) -> (bool, Option<BigDecimal>) {
    match (number, ty) {
        (Value::Float(x), _) => (x.is_sign_negative(), format!("{:e}", x.abs()).parse().ok()),
        (Value::Decimal(n), Type::Decimal(_, scale)) => {
            (*n < 0, Some(BigDecimal::new(n.unsigned_abs().into(), (*scale).into())))
        }
        (Value::Int(n), _) => (*n < 0, Some(n.unsigned_abs().into())),
        _ => (false, None),
    }
}

/// Puts a comma before each `size` digits, or none if that is 0.
pub fn grouped(digits: &str, size: usize) -> String {
    let groups = digits.as_bytes().rchunks(if size == 0 { usize::MAX } else { size });
    groups.rev().map(String::from_utf8_lossy).join(",")
}

struct Pattern {
    /// What stands before and after a positive number, and a negative one.
    affixes: [(String, String); 2],
    factor: u32,
    group: usize,
    least_whole: usize,
    least_fraction: usize,
    most_fraction: usize,
}

impl Pattern {
    fn standard(fraction: usize) -> Self {
        Self {
            affixes: [Default::default(), ("-".into(), String::new())],
            factor: 1,
            group: 3,
            least_whole: 1,
            least_fraction: fraction,
            most_fraction: fraction,
        }
    }

    fn parse(text: &str) -> Result<Self> {
        if text.is_empty() {
            return Ok(Self::standard(0));
        }
        // The prefix, the digits and the suffix, for each sign.
        let mut sides: [[String; 3]; 2] = Default::default();
        let (mut side, mut quoted, mut factor) = (0, false, 1);
        let mut chars = text.chars().peekable();
        while let Some(c) = chars.next() {
            let [prefix, digits, suffix] = &mut sides[side];
            match c {
                '\'' if chars.next_if_eq(&'\'').is_none() => quoted = !quoted,
                '#' | '0' | ',' | '.' if !quoted => digits.push(c),
                ';' if !quoted => side = 1,
                'E' if !quoted && !digits.is_empty() && suffix.is_empty() => {
                    return Err(Error::unsupported(format_args!("an exponent, as in '{text}'")));
                }
                _ => {
                    factor = if c == '%' && !quoted { 100 } else { factor };
                    if digits.is_empty() { prefix } else { suffix }.push(c);
                }
            }
        }
        let [[prefix, digits, suffix], [minus, _, after_minus]] = sides;
        let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
        if quoted
            || fraction.contains(['.', ','])
            || fraction.contains("#0")
            || whole.ends_with(',')
        {
            return Err(Error::invalid(format!("The number pattern '{text}' is malformed.")));
        }
        let negative = match minus.is_empty() && after_minus.is_empty() {
            true => (format!("-{prefix}"), suffix.clone()),
            false => (minus, after_minus),
        };
        // In a pattern with a point and no 0, the # next to the point counts as one.
        let implied = usize::from(digits.contains('.') && !digits.contains('0'));
        let (whole_implied, fraction_implied) =
            if whole.is_empty() { (0, implied.min(fraction.len())) } else { (implied, 0) };
        Ok(Self {
            affixes: [(prefix, suffix), negative],
            factor,
            group: whole.rsplit_once(',').map_or(0, |(_, last)| last.len()),
            least_whole: whole.matches('0').count() + whole_implied,
            least_fraction: fraction.matches('0').count() + fraction_implied,
            most_fraction: fraction.len(),
        })
    }

    fn format(&self, number: &Value, ty: &Type) -> String {
        let scale = self.most_fraction as i64;
        let (negative, size) = match number {
            Value::Float(x) if x.is_nan() => return "NaN".into(),
            // A double that has to be rounded is rounded by its exact value.
            Value::Float(x) => {
                let x = x * f64::from(self.factor);
                match magnitude(&x.into(), ty) {
                    (negative, Some(printed)) if printed.fractional_digit_count() > scale => {
                        (negative, BigDecimal::try_from(x.abs()).ok())
                    }
                    printed => printed,
                }
            }
            _ => {
                let (negative, size) = magnitude(number, ty);
                (negative, size.map(|size| size * self.factor))
            }
        };
        let (prefix, suffix) = &self.affixes[usize::from(negative)];
        let Some(size) = size else { return format!("{prefix}∞{suffix}") };
        let digits = size.with_scale_round(scale, RoundingMode::HalfEven).to_plain_string();
        let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
        let fraction = &fraction[..fraction.trim_end_matches('0').len().max(self.least_fraction)];
        let (whole, least) = (whole.trim_start_matches('0'), self.least_whole);
        let zeros = least.max(usize::from(fraction.is_empty())).saturating_sub(whole.len());
        let whole = grouped(&("0".repeat(zeros) + whole), self.group);
        let point = if fraction.is_empty() { "" } else { "." };
        format!("{prefix}{whole}{point}{fraction}{suffix}")
    }
}
