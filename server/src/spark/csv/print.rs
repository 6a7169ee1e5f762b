//! Values to a CSV record.

use std::borrow::Cow;

use super::split::{Syntax, is_space};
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
}

impl Printer {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        Ok(Self {
            syntax: Syntax::new(options, true)?,
            temporal: Temporal::new(options, settings)?,
            null: options.get("nullValue").unwrap_or_default().to_owned(),
            quotes_null: settings.switches.has(Switch::QuotedCsvNulls),
            empty: options.get("emptyValue").map(str::to_owned),
            quote_all: options.flag("quoteAll", false)?,
            escape_quotes: options.flag("escapeQuotes", true)?,
        })
    }

    pub fn header(&self, fields: &[Field], out: &mut String) {
        for (index, field) in fields.iter().enumerate() {
            self.cell(index, Some(&field.name), out);
        }
    }

    pub fn record(&self, row: &[Value], fields: &[Field], out: &mut String) -> Result<()> {
        for (index, (value, field)) in row.iter().zip(fields).enumerate() {
            let text = (!value.is_null()).then(|| self.text(value, &field.ty)).transpose()?;
            self.cell(index, text.as_deref(), out);
        }
        Ok(())
    }

    /// A record of one NULL that is not a blank line, which readers skip.
    pub fn lone_null(&self, out: &mut String) {
        out.extend(self.syntax.quote.iter().chain(&self.syntax.quote));
    }

    fn cell(&self, index: usize, text: Option<&str>, out: &mut String) {
        let Syntax { separator, quote, escape, comment, trims, .. } = &self.syntax;
        if index > 0 {
            out.push_str(separator);
        }
        let text = text.map(|text| if trims.0 { text.trim_start_matches(is_space) } else { text });
        let text = text.map(|text| if trims.1 { text.trim_end_matches(is_space) } else { text });
        let (text, forced) = match (text, &self.empty) {
            (None, _) => (self.null.as_str(), self.quotes_null && self.null.is_empty()),
            (Some(""), Some(empty)) if !self.quote_all => return out.push_str(empty),
            (Some(""), empty) => (empty.as_deref().unwrap_or_default(), true),
            (Some(text), _) => (text, false),
        };
        let needs = |quote: &char| {
            text.contains(['\n', '\r'])
                || text.contains(separator.as_str())
                || if self.escape_quotes { text.contains(*quote) } else { text.starts_with(*quote) }
                || index == 0 && text.starts_with(comment.unwrap_or('#'))
        };
        let Some(quote) = quote.filter(|quote| forced || self.quote_all || needs(quote)) else {
            return out.push_str(text);
        };
        out.push(quote);
        for character in text.chars() {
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
