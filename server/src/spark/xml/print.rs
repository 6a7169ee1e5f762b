//! A struct as an XML element.

use itertools::Itertools;

use super::{Dialect, tag};
use crate::error::{Error, Result};
use crate::spark::record::{Options, excerpt};
use crate::spark::settings::Settings;
use crate::spark::text;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub struct Printer {
    dialect: Dialect,
    row_tag: String,
    /// Names the elements of an array that lies directly in another.
    item_tag: String,
    /// With none, a record is one line.
    indent: String,
    checks_names: bool,
}

/// A field of a struct, or an entry of a map.
type Member<'a> = (String, &'a Value, &'a Type);

/// What is known so far of the content of an element.
#[derive(Default)]
struct Content {
    attributes: String,
    /// `None` until something is written, which may be an empty string.
    body: Option<String>,
    has_children: bool,
    depth: usize,
}

impl Printer {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        tag(options, "attributePrefix", "_")?;
        Ok(Self {
            dialect: Dialect::new(options, settings)?,
            row_tag: tag(options, "rowTag", "ROW")?,
            item_tag: tag(options, "arrayElementName", "item")?,
            indent: options.get("indent").unwrap_or("    ").to_owned(),
            checks_names: options.flag("validateName", true)?,
        })
    }

    pub fn record(&self, value: &Value, ty: &Type) -> Result<String> {
        let text = self.element(&self.row_tag, value, ty, 0)?;
        Ok(if self.indent.is_empty() { text + "\n" } else { text })
    }

    #[recursive::recursive]
    fn element(&self, name: &str, value: &Value, ty: &Type, depth: usize) -> Result<String> {
        self.check_name(name)?;
        let mut content = Content { depth, ..Content::default() };
        self.write(value, ty, &mut content)?;
        let Content { attributes, body, has_children, .. } = content;
        let last_line = if has_children { self.new_line(depth) } else { String::new() };
        Ok(match body {
            Some(body) => format!("<{name}{attributes}>{body}{last_line}</{name}>"),
            None => format!("<{name}{attributes}/>"),
        })
    }

    fn write(&self, value: &Value, ty: &Type, content: &mut Content) -> Result<()> {
        let members: Vec<Member> = match (value, ty) {
            (Value::Struct(cells), Type::Struct(fields)) => {
                fields.iter().zip(cells).map(|(f, cell)| (f.name.clone(), cell, &f.ty)).collect()
            }
            (Value::Map(entries), Type::Map(key, item, _)) => {
                let keys = entries.iter().map(|(own, _)| self.text(own, key));
                let keys: Vec<_> = keys.try_collect()?;
                keys.into_iter().zip(entries).map(|(key, own)| (key, &own.1, &**item)).collect()
            }
            (Value::List(items), Type::Array(item, _)) => {
                items.iter().map(|own| (self.item_tag.clone(), own, &**item)).collect()
            }
            _ => {
                return escape(&self.text(value, ty)?, false, content.body.get_or_insert_default());
            }
        };
        members.iter().try_for_each(|(name, value, ty)| self.member(name, value, ty, content))
    }

    fn member(&self, name: &str, value: &Value, ty: &Type, content: &mut Content) -> Result<()> {
        let Dialect { attribute_prefix, value_tag, .. } = &self.dialect;
        let attribute = name.strip_prefix(attribute_prefix).filter(|_| name != value_tag);
        match (attribute, value, ty) {
            (Some(name), ..) if self.is_shown(value) => {
                self.check_name(name)?;
                content.attributes += &format!(" {name}=\"");
                // As in Spark, a date or time in an attribute is its count of days or microseconds.
                let text = match value {
                    Value::Int(number) => number.to_string(),
                    _ => self.text(value, ty)?,
                };
                escape(&text, true, &mut content.attributes)?;
                content.attributes.push('"');
                Ok(())
            }
            (None, Value::List(items), Type::Array(item, _)) => {
                items.iter().try_for_each(|own| self.child(name, own, item, content))
            }
            _ => self.child(name, value, ty, content),
        }
    }

    fn child(&self, name: &str, value: &Value, ty: &Type, parent: &mut Content) -> Result<()> {
        if !self.is_shown(value) {
            return Ok(());
        }
        if name == self.dialect.value_tag {
            return self.write(value, ty, parent);
        }
        let depth = parent.depth + 1;
        let parts = [self.new_line(depth), self.element(name, value, ty, depth)?];
        parent.body.get_or_insert_default().extend(parts);
        parent.has_children = true;
        Ok(())
    }

    fn is_shown(&self, value: &Value) -> bool {
        !value.is_null() || self.dialect.null_value.is_some()
    }

    fn new_line(&self, depth: usize) -> String {
        match self.indent.is_empty() {
            true => String::new(),
            false => format!("\n{}", self.indent.repeat(depth)),
        }
    }

    fn text(&self, value: &Value, ty: &Type) -> Result<String> {
        match value {
            Value::Null => Ok(self.dialect.null_value.clone().unwrap_or_default()),
            Value::Bytes(bytes) => Ok(format!("[{:02X}]", bytes.iter().format(" "))),
            _ if ty.is_nested() || ty.is_interval() => {
                Err(Error::invalid(format!("XML has no text for the type {}.", ty.sql())))
            }
            Value::Decimal(_) => text::literal_name(value, ty, self.dialect.temporal.zone),
            _ => self.dialect.temporal.print(value, ty),
        }
    }

    fn check_name(&self, name: &str) -> Result<()> {
        let begins = |c: char| c.is_alphabetic() || c == '_';
        let continues = |c: char| begins(c) || c.is_numeric() || matches!(c, '-' | '.');
        if !self.checks_names || (name.starts_with(begins) && name.chars().all(continues)) {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "{:?} is not a name that XML allows. Rename it, or set the option `validateName` to false.",
            excerpt(name)
        )))
    }
}

fn escape(text: &str, in_attribute: bool, out: &mut String) -> Result<()> {
    // Only where it could end `]]>` does Spark escape a `>`.
    let mut may_close = true;
    for c in text.chars() {
        let entity = match (c, in_attribute) {
            ('<', _) => Some("&lt;"),
            ('&', _) => Some("&amp;"),
            ('\r', _) => Some("&#xd;"),
            ('>', false) if may_close => Some("&gt;"),
            ('"', true) => Some("&quot;"),
            ('\n', true) => Some("&#xa;"),
            ('\t', true) => Some("&#x9;"),
            ('\n' | '\t', _) => None,
            (..' ', _) => {
                let code = u32::from(c);
                return Err(Error::invalid(format!("XML cannot hold the character U+{code:04X}.")));
            }
            _ => None,
        };
        out.push_str(entity.unwrap_or(c.encode_utf8(&mut [0; 4])));
        may_close = entity.is_some() || c == ']';
    }
    Ok(())
}
