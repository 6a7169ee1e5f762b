//! `format_string`: the conversions of Java's `Formatter`, other than those for dates.

use std::sync::LazyLock;

use bigdecimal::{BigDecimal, RoundingMode, Zero};
use regex::{Captures, Regex};

use super::decimal_format::{grouped, magnitude};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::functions::{Call, Function, MANY};
use crate::spark::kernel::Kernel;
use crate::spark::text;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::Zone;

pub const FUNCTIONS: &[Function] = &[Function::scalar("format_string printf", 1..=MANY, printf)];

/// The argument's number, the flags, the width, the precision and the conversion.
static SPECIFIER: LazyLock<Result<Regex, regex::Error>> =
    LazyLock::new(|| Regex::new(r"%(?:([0-9]+)\$)?([-#+ 0,(<]*)([0-9]+)?(?:\.([0-9]+))?(.?)"));

/// More digits than this are refused, since each takes time to compute.
const MOST_DIGITS: usize = 10_000;

fn printf(call: &mut Call) -> Result<Typed> {
    call.expect_at(0, &Type::String)?;
    let types: Vec<_> = call.args.iter().map(|arg| arg.ty.clone()).collect();
    let specifier = SPECIFIER.clone().map_err(|error| Error::internal(error.to_string()))?;
    let kernel = Kernel::rows(call.name, Type::String, move |row| {
        let Value::Str(format) = &row[0] else { return Ok(Value::Null) };
        let (mut result, mut done, mut ordinary, mut index) = (String::new(), 0, 0, 0);
        for parts in specifier.captures_iter(format) {
            let (whole, spec) = (parts.get_match(), Spec::new(&parts)?);
            result += &format[std::mem::replace(&mut done, whole.end())..whole.start()];
            result += &match spec.conversion {
                "%" => spec.padded("%".into()),
                "n" => "\n".into(),
                _ => {
                    if let Some(stated) = parts.get(1) {
                        index = stated.as_str().parse().unwrap_or(usize::MAX);
                    } else if !spec.flags.contains('<') {
                        ordinary += 1;
                        index = ordinary;
                    }
                    if index == 0 {
                        let message = format!("In '{format}', the first argument is `1$`.");
                        return Err(Error::analysis("INVALID_PARAMETER_VALUE.ZERO_INDEX", message));
                    }
                    let arg = row.get(index).zip(types.get(index));
                    let (value, ty) = arg.ok_or_else(|| spec.error("has no argument"))?;
                    spec.padded(spec.convert(value, ty)?)
                }
            };
            room::check(result.len())?;
        }
        Ok((result + &format[done..]).into())
    });
    Ok(call.run(kernel).nullable(call.arg(0)?.nullable))
}

struct Spec<'a> {
    text: &'a str,
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
    conversion: &'a str,
}

impl<'a> Spec<'a> {
    fn new(parts: &Captures<'a>) -> Result<Self> {
        let part = |at| parts.get(at).map_or("", |part| part.as_str());
        let number = |at| parts.get(at).map(|n| n.as_str().parse().unwrap_or(usize::MAX));
        let (width, precision) = (number(3).unwrap_or(0), number(4));
        let spec = Self { text: part(0), flags: part(2), width, precision, conversion: part(5) };
        match width.max(precision.unwrap_or(0)) {
            0 if spec.flags.contains(['-', '0']) && precision.is_none() => {
                Err(spec.error("needs a width"))
            }
            ..=MOST_DIGITS => Ok(spec),
            _ => Err(spec.error(&format!("asks for more than {MOST_DIGITS} characters"))),
        }
    }

    fn error(&self, fault: &str) -> Error {
        Error::invalid(format!("The format specifier '{}' {fault}.", self.text))
    }

    fn padded(&self, text: String) -> String {
        let upper = self.conversion.starts_with(char::is_uppercase);
        let (text, width) = (if upper { text.to_uppercase() } else { text }, self.width);
        if self.flags.contains('-') { format!("{text:<width$}") } else { format!("{text:>width$}") }
    }

    fn convert(&self, value: &Value, ty: &Type) -> Result<String> {
        let cut = |text: &str| text.chars().take(self.precision.unwrap_or(usize::MAX)).collect();
        Ok(match (&*self.conversion.to_lowercase(), value) {
            ("t" | "a" | "h", _) => {
                return Err(Error::unsupported(format_args!("the specifier '{}'", self.text)));
            }
            ("b", Value::Null | Value::Bool(false)) => cut("false"),
            ("b", _) => cut("true"),
            ("s" | "c" | "d" | "o" | "x" | "e" | "f" | "g", Value::Null) => cut("null"),
            // Spark hands dates and times over as the numbers that it keeps them as.
            ("s", Value::Int(n)) => cut(&n.to_string()),
            ("s", _) => cut(&text::format(value, ty, Zone::UTC)?),
            ("c", Value::Int(code)) => (u32::try_from(*code).ok().and_then(char::from_u32))
                .ok_or_else(|| self.error("got no code point"))?
                .into(),
            ("d", Value::Int(n)) if self.precision.is_none() => {
                self.signed(*n < 0, "", &n.unsigned_abs().to_string())
            }
            (radix @ ("o" | "x"), Value::Int(n)) => {
                let unused = 64 - 8 * ty.arrow().primitive_width().unwrap_or(8).min(8);
                let bits = (*n as u64) << unused >> unused;
                let (prefix, digits) = if radix == "o" {
                    ("0", format!("{bits:o}"))
                } else {
                    ("0x", format!("{bits:x}"))
                };
                self.signed(false, if self.flags.contains('#') { prefix } else { "" }, &digits)
            }
            ("e" | "f" | "g", Value::Float(x)) if x.is_nan() => "NaN".into(),
            (style @ ("e" | "f" | "g"), Value::Float(_) | Value::Decimal(_)) => {
                match magnitude(value, ty) {
                    (negative, Some(size)) => self.signed(negative, "", &self.real(style, &size)),
                    (negative, None) => Self { width: 0, ..*self }.signed(negative, "", "Infinity"),
                }
            }
            _ => return Err(self.error(&format!("cannot format a value of type {}", ty.sql()))),
        })
    }

    fn real(&self, style: &str, size: &BigDecimal) -> String {
        let precision = self.precision.unwrap_or(6) as i64;
        let round = |size: &BigDecimal, scale| size.with_scale_round(scale, RoundingMode::HalfUp);
        let exponent = |size: &BigDecimal| match size.is_zero() {
            true => 0,
            false => size.digits() as i64 - size.fractional_digit_count() - 1,
        };
        let fraction = if style == "g" { precision.max(1) - 1 } else { precision };
        let rounded = round(size, fraction - exponent(size));
        match (style, exponent(&rounded)) {
            ("f", _) => round(size, precision).to_plain_string(),
            ("g", power) if (-4..=fraction).contains(&power) => {
                round(size, fraction - power).to_plain_string()
            }
            (_, power) => {
                let (digits, scale) = rounded.into_bigint_and_exponent();
                let mantissa = round(&BigDecimal::new(digits, scale + power), fraction);
                format!("{}e{power:+03}", mantissa.to_plain_string())
            }
        }
    }

    /// Adds the sign, the separators and the zeros that the flags ask for.
    fn signed(&self, negative: bool, prefix: &str, digits: &str) -> String {
        let has = |flag| self.flags.contains(flag);
        let (before, after) = match negative {
            true if has('(') => ("(", ")"),
            true => ("-", ""),
            false if has('+') => ("+", ""),
            false if has(' ') => (" ", ""),
            false => (prefix, ""),
        };
        let (whole, rest) = digits.split_at(digits.bytes().take_while(u8::is_ascii_digit).count());
        let digits = grouped(whole, if has(',') { 3 } else { 0 }) + rest;
        let width =
            if has('0') { self.width.saturating_sub(before.len() + after.len()) } else { 0 };
        format!("{before}{digits:0>width$}{after}")
    }
}
