//! Values to a CSV record.

use std::borrow::Cow;

use super::split::{Syntax, first_byte, is_space};
use crate::error::Result;
use crate::spark::record::{Options, Temporal};
use crate::spark::settings::Settings;
use crate::spark::switch::Switch;
use crate::spark::text::{self, number};
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

pub struct Printer {
    syntax: Syntax,
    temporal: Temporal,
    null: String,
    quotes_null: bool,
    /// What stands for an empty string, if not a pair of quotes.
    empty: Option<String>,
    quote_all: bool,
    /// A cell with a quote in it is quoted.
    escape_quotes: bool,
    /// The first bytes of the separator and of the quote.
    marks: [u8; 2],
    /// No number or date in its usual form can need quotes.
    leaves_plain: bool,
}

impl Printer {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        let (syntax, quote_all) = (Syntax::new(options, true)?, options.flag("quoteAll", false)?);
        let mut special = syntax.separator.chars().chain(syntax.quote).chain(syntax.comment);
        let leaves_plain = !quote_all && !special.any(|mark| Temporal::PLAIN.contains(mark));
        let marks = [syntax.separator.chars().next(), syntax.quote];
        Ok(Self {
            marks: marks.map(|mark| first_byte(mark.unwrap_or_default())),
            leaves_plain,
            syntax,
            temporal: Temporal::new(options, settings)?,
            null: options.get("nullValue").unwrap_or_default().to_owned(),
            quotes_null: settings.switches.has(Switch::QuotedCsvNulls),
            empty: options.get("emptyValue").map(str::to_owned),
            quote_all,
            escape_quotes: options.flag("escapeQuotes", true)?,
        })
    }

    pub fn header(&self, fields: &[Field], out: &mut String) {
        for (index, field) in fields.iter().enumerate() {
            self.separate(index, out);
            self.cell(index, Some(&field.name), out);
        }
    }

    pub fn record(&self, row: &[Value], fields: &[Field], out: &mut String) -> Result<()> {
        for (index, (value, field)) in row.iter().zip(fields).enumerate() {
            self.separate(index, out);
            match value {
                Value::Null => self.cell(index, None, out),
                Value::Str(text) => self.cell(index, Some(text), out),
                _ if self.leaves_plain && self.temporal.write_plain(value, &field.ty, out) => {}
                _ => self.cell(index, Some(&self.text(value, &field.ty)?), out),
            }
        }
        Ok(())
    }

    /// A record of one NULL that is not a blank line, which readers skip.
    pub fn lone_null(&self, out: &mut String) {
        out.extend(self.syntax.quote.iter().chain(&self.syntax.quote));
    }

    #[inline]
    fn separate(&self, index: usize, out: &mut String) {
        match self.syntax.separator.as_bytes() {
            _ if index == 0 => {}
            [only] => out.push(char::from(*only)),
            _ => out.push_str(&self.syntax.separator),
        }
    }

    fn cell(&self, index: usize, text: Option<&str>, out: &mut String) {
        let Syntax { separator, quote, escape, comment, trims, .. } = &self.syntax;
        let text = text.map(|text| if trims.0 { text.trim_start_matches(is_space) } else { text });
        let text = text.map(|text| if trims.1 { text.trim_end_matches(is_space) } else { text });
        let (text, forced) = match (text, &self.empty) {
            (None, _) => (self.null.as_str(), self.quotes_null && self.null.is_empty()),
            (Some(""), Some(empty)) if !self.quote_all => return out.push_str(empty),
            (Some(""), empty) => (empty.as_deref().unwrap_or_default(), true),
            (Some(text), _) => (text, false),
        };
        let has_mark = |quote: char, rest: &str| {
            rest.starts_with(separator.as_str())
                || rest.contains(['\n', '\r'])
                || rest.contains(separator.as_str())
                || if self.escape_quotes { rest.contains(quote) } else { text.starts_with(quote) }
        };
        let needs = |quote: &char| {
            let suspect = text::find_byte(text.as_bytes(), self.marks, b' ');
            suspect.is_some_and(|at| has_mark(*quote, &text[at..]))
                || index == 0 && text.starts_with(comment.unwrap_or('#'))
        };
        let Some(quote) = quote.filter(|quote| forced || self.quote_all || needs(quote)) else {
            return out.push_str(text);
        };
        out.push(quote);
        let escaped = [quote, escape.unwrap_or(quote)].map(first_byte);
        let clean = text::find_byte(text.as_bytes(), escaped, 0).unwrap_or(text.len());
        out.push_str(&text[..clean]);
        for character in text[clean..].chars() {
            if character == quote || Some(character) == *escape {
                out.extend(escape);
            }
            out.push(character);
        }
        out.push(quote);
    }

    /// Only `to_csv` prints what is nested.
    fn text<'a>(&'a self, value: &'a Value, ty: &Type) -> Result<Cow<'a, str>> {
        let listed = |items: Vec<Cow<str>>| {
            let spaced = |(at, item): (usize, &Cow<str>)| match (at, item.is_empty()) {
                (0, _) => item.to_string(),
                (_, true) => ",".to_owned(),
                (_, false) => format!(", {item}"),
            };
            items.iter().enumerate().map(spaced).collect::<String>()
        };
        Ok(Cow::Owned(match (value, ty) {
            (Value::Null, _) => return Ok(self.null.as_str().into()),
            (Value::Str(text), _) => return Ok(text.into()),
            (Value::Bytes(_), _) => text::pretty(value, ty, self.temporal.zone)?,
            (Value::Decimal(digits), Type::Decimal(_, scale)) => {
                number::format_decimal_scientific(*digits, *scale)
            }
            (Value::List(items), Type::Array(element, _)) => {
                let items = items.iter().map(|item| self.text(item, element));
                format!("[{}]", listed(items.collect::<Result<_>>()?))
            }
            (Value::Map(entries), Type::Map(key, item, _)) => {
                let entries = entries.iter().map(|(k, v)| {
                    let entry = format!("{} -> {}", self.text(k, key)?, self.text(v, item)?);
                    Ok(entry.trim_end().to_owned().into())
                });
                format!("{{{}}}", listed(entries.collect::<Result<_>>()?))
            }
            (Value::Struct(cells), Type::Struct(fields)) => {
                let cells = cells.iter().zip(&**fields).map(|(cell, f)| self.text(cell, &f.ty));
                format!("{{{}}}", listed(cells.collect::<Result<_>>()?))
            }
            _ => self.temporal.print(value, ty)?,
        }))
    }
}
