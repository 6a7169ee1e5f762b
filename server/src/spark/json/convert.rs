//! Parsed JSON to values of a schema. A field that does not fit is NULL and makes its record
//! malformed, while the record's other fields keep their values.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use datafusion::common::HashMap;

use super::{Dialect, Kind, Node};
use crate::batch::room;
use crate::spark::record::{excerpt, parse_decimal};
use crate::spark::types::Type;
use crate::spark::value::{Builder, Value};
use crate::spark::variant;
use crate::spark::zone::MICROS_PER_SECOND;

/// A type, prepared for many records.
pub struct Converter {
    ty: Type,
    nested: Vec<Converter>,
    positions: HashMap<String, usize>,
    /// Makes a string of a value that is not one.
    as_text: fn(Node) -> String,
}

fn reads_text(ty: &Type) -> bool {
    ty.is_floating() || ty.is_datetime() || matches!(ty, Type::String | Type::Binary)
}

impl Converter {
    #[recursive::recursive]
    pub fn new(ty: &Type, as_text: fn(Node) -> String) -> Self {
        let mut positions = HashMap::default();
        let nested = match ty {
            Type::Array(inner, _) | Type::Map(_, inner, _) => vec![Self::new(inner, as_text)],
            Type::Struct(fields) => {
                positions.extend(fields.iter().map(|field| field.name.clone()).zip(0..));
                fields.iter().map(|field| Self::new(&field.ty, as_text)).collect()
            }
            _ => Vec::new(),
        };
        Self { ty: ty.clone(), nested, positions, as_text }
    }

    /// Stops a field of a struct from being read.
    pub fn ignoring(mut self, name: &str) -> Self {
        self.positions.remove(name);
        self
    }

    /// Adds an object to the columns of a struct, which have so many `rows`. It stops, and says so,
    /// at anything that is malformed or named twice.
    #[recursive::recursive]
    pub fn append_object(
        &self,
        node: Node,
        how: &Dialect,
        columns: &mut [Builder],
        rows: usize,
    ) -> bool {
        if node.kind() != Kind::Object {
            return false;
        }
        for (name, member) in node.members() {
            if let Some(&at) = self.positions.get(&*name)
                && (columns[at].rows() > rows
                    || !self.nested[at].append(member, how, &mut columns[at]))
            {
                return false;
            }
        }
        columns.iter_mut().filter(|column| column.rows() == rows).for_each(Builder::push_null);
        true
    }

    /// The same for one value, and its column.
    #[inline]
    pub fn append(&self, node: Node, how: &Dialect, column: &mut Builder) -> bool {
        match (&self.ty, node.kind()) {
            (Type::String, Kind::String) => column.push_str(&node.string()),
            (Type::Struct(_), Kind::Object) => {
                column.push_struct(|fields, rows| self.append_object(node, how, fields, rows))
            }
            _ => {
                let mut fault = None;
                let value = self.convert(node, how, &mut fault).filter(|_| fault.is_none());
                value.is_some_and(|value| column.push(value).is_ok())
            }
        }
    }

    /// `None` if the node does not fit at all. `fault` receives the first reason why it, or a part
    /// of it, does not.
    pub fn convert(&self, node: Node, how: &Dialect, fault: &mut Option<String>) -> Option<Value> {
        let value = match node.kind() {
            _ if self.ty == Type::Variant => variant::from_node(node).ok(),
            Kind::Null => return Some(Value::Null),
            Kind::String if how.allows_empty && node.raw().len() == 2 && !reads_text(&self.ty) => {
                return Some(Value::Null);
            }
            _ if self.ty.is_nested() => self.container(node, how, fault),
            _ => self.scalar(node, how),
        };
        if value.is_none() && node.kind() == Kind::String {
            *fault = how.temporal.dispute(&node.string(), &self.ty).or(fault.take());
        }
        if value.is_none() && fault.is_none() {
            *fault = Some(format!("{} is not of type {}", excerpt(node.raw()), self.ty.sql()));
        }
        value
    }

    #[recursive::recursive]
    fn container(&self, node: Node, how: &Dialect, fault: &mut Option<String>) -> Option<Value> {
        Some(match (&self.ty, node.kind()) {
            (Type::Struct(_), Kind::Object) => {
                let mut cells = vec![Value::Null; self.nested.len()];
                for (name, member) in node.members() {
                    if let Some(&at) = self.positions.get(&*name)
                        && let Some(value) = self.nested[at].convert(member, how, fault)
                    {
                        cells[at] = value;
                    }
                }
                Value::Struct(cells)
            }
            (Type::Array(..), Kind::Array) => {
                // Each object gets all the fields of its type, however few it has itself.
                let row = self.nested[0].nested.len() * size_of::<Value>() / 2;
                if row > 0 {
                    room::check(node.items().count() * row).ok()?;
                }
                let items = node.items().map(|item| self.nested[0].convert(item, how, fault));
                Value::List(items.collect::<Option<_>>()?)
            }
            (Type::Map(..), Kind::Object) => {
                let entries = node.members().map(|(key, item)| {
                    Some((key.into_owned().into(), self.nested[0].convert(item, how, fault)?))
                });
                Value::Map(entries.collect::<Option<_>>()?)
            }
            _ => return None,
        })
    }

    fn scalar(&self, node: Node, how: &Dialect) -> Option<Value> {
        let raw = node.raw();
        Some(match (&self.ty, node.kind()) {
            (Type::String, Kind::String) => node.string().into_owned().into(),
            (Type::String, _) => (self.as_text)(node).into(),
            (Type::Null, _) => Value::Null,
            (Type::Boolean, Kind::Boolean) => (raw == "true").into(),
            (Type::Byte, Kind::Integer) => Value::Int(raw.parse::<i8>().ok()?.into()),
            (Type::Short, Kind::Integer) => Value::Int(raw.parse::<i16>().ok()?.into()),
            (Type::Int, Kind::Integer) => raw.parse::<i32>().ok()?.into(),
            (Type::Long, Kind::Integer) => raw.parse::<i64>().ok()?.into(),
            (Type::Float | Type::Double, Kind::String) if !how.leniency.non_numbers => return None,
            (Type::Float, _) => f64::from(node.float::<f32>()?).into(),
            (Type::Double, _) => node.float::<f64>()?.into(),
            (Type::Decimal(precision, scale), Kind::Integer | Kind::Float | Kind::String) => {
                parse_decimal(&node.string(), *precision, *scale)?
            }
            (Type::Binary, Kind::String) => BASE64_STANDARD.decode(&*node.string()).ok()?.into(),
            (Type::Timestamp, Kind::Integer) => {
                raw.parse::<i64>().ok()?.checked_mul(MICROS_PER_SECOND)?.into()
            }
            // Early versions of Spark write a date as its number of days.
            (Type::Date, Kind::String) => {
                let days = || node.string().parse::<i32>().ok().map(Value::from);
                how.temporal.parse(&node.string(), &self.ty).or_else(days)?
            }
            (ty, Kind::String) if !ty.is_numeric() && *ty != Type::Boolean => {
                how.temporal.parse(&node.string(), ty)?
            }
            _ => return None,
        })
    }
}
