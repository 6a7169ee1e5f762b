//! Numbers, strings, and literals that name their type.

use std::str::FromStr;

use bigdecimal::BigDecimal;
use pb::expression::ExprType;
use pb::expression::literal::{Decimal, LiteralType};
use sparkgres_proto::{self as pb, Expression};

use super::lexer::{Kind, Token};
use super::nodes::{literal, node};
use super::parser::Parser;
use crate::error::Result;
use crate::spark::switch::Switch;
use crate::spark::types::Type;

const INTERVAL_UNITS: [&str; 9] =
    ["year", "month", "week", "day", "hour", "minute", "second", "millisecond", "microsecond"];

impl Parser<'_> {
    /// An unsigned number that the grammar itself needs, such as a length.
    pub fn unsigned<T: FromStr>(&mut self) -> Result<T> {
        let value = self.peek().text.parse().ok().filter(|_| self.peek().kind == Kind::Number);
        let value = value.ok_or_else(|| self.expected("a number"))?;
        self.advance();
        Ok(value)
    }

    /// The sign is part of the literal, so that the least value of each type can be written.
    pub fn number(&mut self) -> Result<Expression> {
        let start = self.position;
        let sign = if self.eat("-") { "-" } else { "" };
        let written = format!("{sign}{}", self.advance().text.to_ascii_uppercase());
        let digits = written.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let double = || digits.parse().ok().filter(|n: &f64| n.is_finite());
        let (value, ty) = match &written[digits.len()..] {
            "Y" => (digits.parse::<i8>().ok().map(|n| LiteralType::Byte(n.into())), "tinyint"),
            "S" => (digits.parse::<i16>().ok().map(|n| LiteralType::Short(n.into())), "smallint"),
            "L" => (digits.parse().ok().map(LiteralType::Long), "bigint"),
            "F" => {
                let float = digits.parse().ok().filter(|n: &f32| n.is_finite());
                (float.map(LiteralType::Float), "float")
            }
            "D" => (double().map(LiteralType::Double), "double"),
            "" if digits.contains('E') && !self.switches.has(Switch::DecimalExponents) => {
                (double().map(LiteralType::Double), "double")
            }
            "" if let Ok(n) = digits.parse() => (Some(LiteralType::Integer(n)), "int"),
            "" if let Ok(n) = digits.parse() => (Some(LiteralType::Long(n)), "bigint"),
            _ => {
                if BigDecimal::from_str(digits).is_ok_and(|n| n.fractional_digit_count() < 0) {
                    self.switches.refuse(Switch::NegativeScale, "a decimal of negative scale")?;
                }
                (decimal(digits)?, "decimal")
            }
        };
        value.map(literal).ok_or_else(|| {
            let message = format!("Numeric literal {digits} is outside the valid range for {ty}.");
            self.error(start, "INVALID_NUMERIC_LITERAL_RANGE", &message)
        })
    }

    /// Adjacent strings make one.
    pub fn string(&mut self) -> Result<String> {
        let mut value = self.single_string()?;
        while self.peek().kind == Kind::Text {
            value += &self.single_string()?;
        }
        Ok(value)
    }

    pub fn single_string(&mut self) -> Result<String> {
        if self.peek().kind != Kind::Text {
            return Err(self.expected("a string"));
        }
        let written = self.advance().text;
        let inner = &written[1..written.len() - 1];
        Ok(match written.chars().next() {
            Some('\'' | '"') if self.switches.has(Switch::RawStrings) => inner.to_owned(),
            Some(quote @ ('\'' | '"')) => {
                unescape(inner, quote, self.switches.has(Switch::NoDoubledQuotes))
            }
            _ => inner[1..].to_owned(),
        })
    }

    /// A word and a string, as in `DATE '2024-01-31'`.
    pub fn typed_literal(&mut self) -> Result<Expression> {
        let start = self.position;
        let name = self.advance().text.to_ascii_uppercase();
        let text = self.string()?;
        let ty = match name.as_str() {
            "DATE" => Some(Type::Date),
            "TIME" => Some(Type::Time(6)),
            "TIMESTAMP" => None,
            "TIMESTAMP_LTZ" => Some(Type::Timestamp),
            "TIMESTAMP_NTZ" => Some(Type::TimestampNtz),
            "INTERVAL" => Some(Type::Interval),
            "X" => {
                let message = "The typed literal \"X\" takes hexadecimal digits only.";
                let invalid = || self.error(start, "INVALID_TYPED_LITERAL", message);
                return Ok(literal(LiteralType::Binary(unhex(&text).ok_or_else(invalid)?.into())));
            }
            _ => {
                let message = format!(
                    "Literals of the type \"{name}\" are not supported. The types are DATE, TIME, \
                     TIMESTAMP, TIMESTAMP_LTZ, TIMESTAMP_NTZ, INTERVAL and X."
                );
                return Err(self.error(start, "UNSUPPORTED_TYPED_LITERAL", &message));
            }
        };
        Ok(typed(ty, text))
    }

    /// Whether an amount and a unit, such as `-1 DAY`, start this many tokens ahead.
    pub fn at_interval_part(&self, ahead: usize) -> bool {
        let amount = ahead + usize::from(self.ahead(ahead).is_any(&["+", "-"]));
        matches!(self.ahead(amount).kind, Kind::Number | Kind::Text)
            && is_unit(self.ahead(amount + 1))
    }

    /// What follows the word `INTERVAL`.
    pub fn interval(&mut self) -> Result<Expression> {
        let mut parts = Vec::new();
        while self.at_interval_part(0) {
            let start = self.position;
            let amount = self.interval_amount()?;
            if parts.is_empty() && self.ahead(1).is("TO") {
                let fields = self.interval_fields()?.ok_or_else(|| self.expected("a field"))?;
                return Ok(typed(Some(fields), amount));
            }
            if amount.contains(char::is_alphabetic) {
                let message = "The amount before an interval's unit must be a plain number.";
                return Err(self.plain_error(start, message));
            }
            parts.push(format!("{amount} {}", self.advance().text));
        }
        Ok(typed(Some(Type::Interval), parts.join(" ")))
    }

    fn interval_amount(&mut self) -> Result<String> {
        let negated = self.choose(&[("-", true), ("+", false)]) == Some(true);
        let amount = match self.peek().kind {
            Kind::Text => self.single_string()?.trim().to_owned(),
            _ => self.advance().text.to_owned(),
        };
        Ok(match amount.strip_prefix('-') {
            _ if !negated => amount,
            Some(positive) => positive.to_owned(),
            None => format!("-{}", amount.strip_prefix('+').unwrap_or(&amount)),
        })
    }
}

fn is_unit(token: Token) -> bool {
    let singular = token.text.strip_suffix(['s', 'S']).unwrap_or(token.text);
    INTERVAL_UNITS.iter().any(|unit| singular.eq_ignore_ascii_case(unit))
}

fn typed(ty: Option<Type>, text: String) -> Expression {
    node(ExprType::TypedLiteral(pb::TypedLiteral { r#type: ty.map(|ty| ty.to_proto()), text }))
}

fn decimal(digits: &str) -> Result<Option<LiteralType>> {
    let Ok(value) = BigDecimal::from_str(digits) else { return Ok(None) };
    let written_scale = i128::from(value.fractional_digit_count());
    let scale = written_scale.max(0);
    let precision = (i128::from(value.digits()) - written_scale.min(0)).max(scale);
    let (Ok(precision), Ok(scale)) = (i32::try_from(precision), i32::try_from(scale)) else {
        return Ok(None);
    };
    Type::decimal(precision, scale)?;
    let value = value.with_scale(scale.into()).to_plain_string();
    let (precision, scale) = (Some(precision), Some(scale));
    Ok(Some(LiteralType::Decimal(Decimal { value, precision, scale })))
}

/// An odd count of digits has a zero in front.
fn unhex(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<u32> = text.chars().map(|c| c.to_digit(16)).collect::<Option<_>>()?;
    let byte = |pair: &[u32]| pair.iter().fold(0, |high, low| high * 16 + *low as u8);
    Some(digits.rchunks(2).rev().map(byte).collect())
}

/// Works in UTF-16, because two `\u` escapes may be the halves of one character.
fn unescape(inner: &str, quote: char, ends_at_quote: bool) -> String {
    let mut units = Vec::with_capacity(inner.len());
    let mut chars = inner.chars();
    while let Some(mut c) = chars.next() {
        if c == quote {
            chars.next();
            if ends_at_quote {
                continue;
            }
        } else if c == '\\' {
            if let Some((code, rest)) = numeric_escape(chars.as_str()) {
                chars = rest.chars();
                if let Ok(unit) = u16::try_from(code) {
                    units.push(unit);
                    continue;
                }
                c = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
            } else {
                c = match chars.next().unwrap_or(c) {
                    '0' => '\0',
                    'b' => '\u{8}',
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    'Z' => '\u{1a}',
                    // LIKE needs to see these two escapes.
                    wildcard @ ('%' | '_') => {
                        units.push(b'\\'.into());
                        wildcard
                    }
                    other => other,
                };
            }
        }
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16_lossy(&units)
}

/// The code that `\uXXXX`, `\UXXXXXXXX` or three octal digits give, and the text after them.
fn numeric_escape(text: &str) -> Option<(u32, &str)> {
    let (from, to, radix) = match text.chars().next()? {
        'u' => (1, 5, 16),
        'U' => (1, 9, 16),
        '0' | '1' => (0, 3, 8),
        _ => return None,
    };
    let digits = text.get(from..to).filter(|digits| !digits.starts_with('+'))?;
    Some((u32::from_str_radix(digits, radix).ok()?, &text[to..]))
}
