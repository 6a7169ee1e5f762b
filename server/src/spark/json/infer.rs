//! The type that fits all the JSON values seen so far.

use indexmap::IndexMap;
use itertools::Itertools;

use super::{Dialect, Kind, Node};
use crate::spark::record::{decimal_type, wider_number};
use crate::spark::types::{Field, Type};

/// Any integer of so many digits is a `BIGINT`.
const LONG_DIGITS: usize = 18;

pub enum Shape {
    Scalar(Type),
    Array(Box<Shape>),
    /// In the order they first came, in which they mostly come again.
    Object(IndexMap<String, Shape>),
}

impl Default for Shape {
    fn default() -> Self {
        Self::Scalar(Type::Null)
    }
}

impl Shape {
    #[inline]
    fn surely_fits(&self, node: Node) -> bool {
        match (self, node.kind()) {
            (Self::Scalar(Type::String), _) | (_, Kind::Null) => true,
            (Self::Scalar(Type::Double), Kind::Integer | Kind::Float) => true,
            (Self::Scalar(Type::Long), Kind::Integer) => node.raw().len() <= LONG_DIGITS,
            _ => false,
        }
    }

    #[recursive::recursive]
    pub fn observe(&mut self, node: Node, how: &Dialect) {
        match (&mut *self, node.kind()) {
            (shape, _) if shape.surely_fits(node) => {}
            (Self::Scalar(Type::Null), kind @ (Kind::Array | Kind::Object)) => {
                *self = match kind {
                    Kind::Array => Self::Array(Box::default()),
                    _ => Self::Object(IndexMap::new()),
                };
                self.observe(node, how);
            }
            (Self::Array(element), Kind::Array) => {
                node.items().for_each(|item| element.observe(item, how));
            }
            (Self::Object(fields), Kind::Object) => {
                let mut at = 0;
                for (name, member) in node.members() {
                    if fields.get_index(at).is_none_or(|(expected, _)| *expected != name) {
                        at = fields.get_index_of(&*name).unwrap_or_else(|| {
                            fields.insert_full(name.into_owned(), Self::default()).0
                        });
                    }
                    if !fields[at].surely_fits(member) {
                        fields[at].observe(member, how);
                    }
                    at += 1;
                }
            }
            _ => self.merge(Self::Scalar(scalar_type(node, how))),
        }
    }

    #[recursive::recursive]
    pub fn merge(&mut self, other: Self) {
        match (&mut *self, other) {
            (_, Self::Scalar(Type::Null)) => {}
            (Self::Scalar(Type::Null), other) => *self = other,
            (Self::Array(element), Self::Array(other)) => element.merge(*other),
            (Self::Object(fields), Self::Object(others)) => {
                for (name, other) in others {
                    fields.entry(name).or_default().merge(other);
                }
            }
            (Self::Scalar(a), Self::Scalar(b)) if *a == b => {}
            (Self::Scalar(a), Self::Scalar(b)) if a.is_numeric() && b.is_numeric() => {
                *a = wider_number(a, &b);
            }
            (Self::Scalar(a), Self::Scalar(b)) if a.is_datetime() && b.is_datetime() => {
                *a = Type::Timestamp;
            }
            _ => *self = Self::Scalar(Type::String),
        }
    }

    /// `None` for what Spark leaves out of a schema, such as an object with no fields.
    #[recursive::recursive]
    pub fn ty(&self, how: &Dialect) -> Option<Type> {
        match self {
            Self::Scalar(Type::Null) => (!how.drop_all_null).then_some(Type::String),
            Self::Scalar(ty) => Some(ty.clone()),
            Self::Array(element) => Some(Type::array(element.ty(how)?, true)),
            Self::Object(fields) => {
                let named = fields.iter().filter(|(name, _)| !name.is_empty());
                let named = named.sorted_by_key(|(name, _)| *name);
                let typed =
                    |(name, shape): (_, &Self)| Some(Field::new(name, shape.ty(how)?, true));
                let fields: Vec<_> = named.filter_map(typed).collect();
                (!fields.is_empty()).then(|| Type::record(fields))
            }
        }
    }
}

fn scalar_type(node: Node, how: &Dialect) -> Type {
    let decimal = |text: &str| how.prefers_decimal.then(|| decimal_type(text))?;
    match node.kind() {
        Kind::String if node.raw().len() == 2 => Type::Null,
        Kind::String => {
            let text = node.string();
            let timestamp = || how.infer_timestamp.then(|| how.temporal.timestamp_type(&text))?;
            decimal(&text).or_else(timestamp).unwrap_or(Type::String)
        }
        _ if how.primitives_as_string => Type::String,
        Kind::Boolean => Type::Boolean,
        Kind::Integer if node.raw().parse::<i64>().is_ok() => Type::Long,
        Kind::Integer => decimal_type(node.raw()).unwrap_or(Type::Double),
        Kind::Float => decimal(node.raw()).unwrap_or(Type::Double),
        _ => Type::String,
    }
}
