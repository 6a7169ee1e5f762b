//! Values, and parsed JSON, to JSON text.

use std::fmt::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use itertools::Itertools;

use super::{Kind, Node};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::spark::record::{Options, Temporal};
use crate::spark::settings::Settings;
use crate::spark::text::find_byte;
use crate::spark::text::number::{format_decimal_scientific, format_float};
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::variant::{self, Variant};
use crate::spark::zone::Zone;

pub struct Printer {
    temporal: Temporal,
    zone: Zone,
    skips_nulls: bool,
    pretty: bool,
    only_ascii: bool,
}

impl Printer {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        options.only("sortKeys", &["false"])?;
        Ok(Self {
            temporal: Temporal::new(options, settings)?,
            zone: settings.zone,
            skips_nulls: options.flag("ignoreNullFields", true)?,
            pretty: options.flag("pretty", false)?,
            only_ascii: options.flag("writeNonAsciiCharacterAsCodePoint", false)?,
        })
    }

    pub fn record(
        &self,
        row: &[Value],
        fields: &[Field],
        depth: usize,
        out: &mut String,
    ) -> Result<()> {
        let members =
            row.iter().zip(fields).filter(|(cell, _)| !self.skips_nulls || !cell.is_null());
        self.object(members.map(|(cell, field)| (&field.name, cell, &field.ty)), depth, out)
    }

    /// `depth` is the number of objects around the value.
    pub fn value(&self, value: &Value, ty: &Type, depth: usize, out: &mut String) -> Result<()> {
        match (value, ty) {
            (Value::Null, _) => out.push_str("null"),
            (_, Type::Variant) => *out += &variant::to_json(Variant::of(value)?, self.zone)?,
            (Value::Str(text), _) => string(text, self.only_ascii, out),
            (Value::Bytes(bytes), _) => string(&BASE64_STANDARD.encode(bytes), false, out),
            _ if ty.is_numeric() && self.temporal.write_plain(value, ty, out) => {}
            (Value::Decimal(digits), Type::Decimal(_, scale)) => {
                out.push_str(&format_decimal_scientific(*digits, *scale));
            }
            (Value::Struct(cells), Type::Struct(fields)) => {
                self.record(cells, fields, depth, out)?
            }
            (Value::Map(entries), Type::Map(key, item, _)) => {
                let keys: Vec<_> = entries.iter().map(|(k, _)| self.key(k, key)).try_collect()?;
                let members =
                    keys.iter().zip(entries).map(|(key, (_, value))| (key, value, &**item));
                self.object(members, depth, out)?;
            }
            (Value::List(items), Type::Array(element, _)) => {
                let space = if self.pretty { " " } else { "" };
                out.push('[');
                for (index, item) in items.iter().enumerate() {
                    out.extend([if index > 0 { "," } else { "" }, space]);
                    self.value(item, element, depth, out)?;
                    room::check(out.len())?;
                }
                out.extend([space, "]"]);
            }
            (Value::Float(float), _) if !float.is_finite() => {
                string(&format_float(*float), false, out)
            }
            _ if ty.is_numeric() || *ty == Type::Boolean => {
                *out += &self.temporal.print(value, ty)?
            }
            _ => string(&self.temporal.print(value, ty)?, self.only_ascii, out),
        }
        Ok(())
    }

    /// Spark prints a key as it holds it in memory: a date as its number of days.
    fn key(&self, key: &Value, ty: &Type) -> Result<String> {
        match key {
            Value::Int(number) => Ok(number.to_string()),
            Value::List(items) if let Type::Array(element, _) = ty => {
                self.listed_key(items.iter().map(|item| (item, &**element)))
            }
            Value::Struct(cells) if let Type::Struct(fields) = ty => {
                self.listed_key(cells.iter().zip(fields.iter().map(|field| &field.ty)))
            }
            _ if ty.is_nested() || *ty == Type::Binary => {
                Err(Error::unsupported(format_args!("JSON of a map with {} keys", ty.sql())))
            }
            _ => self.temporal.print(key, ty),
        }
    }

    fn listed_key<'a>(&self, parts: impl Iterator<Item = (&'a Value, &'a Type)>) -> Result<String> {
        let part = |(value, ty): (&Value, &Type)| match value {
            Value::Null => Ok("null".to_owned()),
            _ => self.key(value, ty),
        };
        Ok(format!("[{}]", parts.map(part).collect::<Result<Vec<_>>>()?.join(",")))
    }

    fn object<'a>(
        &self,
        members: impl Iterator<Item = (&'a String, &'a Value, &'a Type)>,
        depth: usize,
        out: &mut String,
    ) -> Result<()> {
        let new_line = |depth: usize, out: &mut String| {
            if self.pretty {
                out.extend(["\n", &"  ".repeat(depth)]);
            }
        };
        let mut empty = true;
        out.push('{');
        for (name, value, ty) in members {
            out.push_str(if std::mem::take(&mut empty) { "" } else { "," });
            new_line(depth + 1, out);
            string(name, self.only_ascii, out);
            out.push_str(if self.pretty { " : " } else { ":" });
            self.value(value, ty, depth + 1, out)?;
        }
        if empty && self.pretty {
            out.push(' ')
        } else {
            new_line(depth, out)
        }
        out.push('}');
        Ok(())
    }
}

pub fn quote(text: &str, out: &mut String) {
    string(text, false, out);
}

fn string(text: &str, only_ascii: bool, out: &mut String) {
    out.push('"');
    let special = if only_ascii { Some(0) } else { find_byte(text.as_bytes(), *b"\"\\", b' ') };
    let (clean, rest) = text.split_at(special.unwrap_or(text.len()));
    out.push_str(clean);
    for character in rest.chars() {
        match character {
            '"' | '\\' => out.extend(['\\', character]),
            '\x08' => out.push_str("\\b"),
            '\x0c' => out.push_str("\\f"),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' => out.push_str("\\t"),
            _ if character < ' ' || only_ascii && !character.is_ascii() => {
                for unit in character.encode_utf16(&mut [0; 2]) {
                    // Writing to a string cannot fail.
                    let _ = write!(out, "\\u{unit:04X}");
                }
            }
            _ => out.push(character),
        }
    }
    out.push('"');
}

/// A parsed value with no white space, and with its strings and numbers as Spark prints them.
pub fn compact(node: Node) -> String {
    let mut text = String::new();
    copy(node, &mut text);
    text
}

#[recursive::recursive]
fn copy(node: Node, out: &mut String) {
    match node.kind() {
        Kind::String => string(&node.string(), false, out),
        Kind::Float => match node.float::<f64>().unwrap_or(f64::NAN) {
            float if float.is_finite() => out.push_str(&format_float(float)),
            float => string(&format_float(float), false, out),
        },
        Kind::Array | Kind::Object => {
            let is_object = node.kind() == Kind::Object;
            out.push(if is_object { '{' } else { '[' });
            for (index, item) in node.items().enumerate() {
                out.extend((index > 0).then_some(if is_object && index % 2 == 1 {
                    ':'
                } else {
                    ','
                }));
                copy(item, out);
            }
            out.push(if is_object { '}' } else { ']' });
        }
        _ => out.push_str(node.raw()),
    }
}
