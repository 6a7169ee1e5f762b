//! The type that an XML record seems to have.

use indexmap::IndexMap;
use itertools::Itertools;

use super::Dialect;
use super::syntax::{Element, Node};
use crate::error::Result;
use crate::spark::record::{decimal_type, wider_number};
use crate::spark::types::{Field, Type};

/// Fields by their names, in lower case unless case counts.
type Members = IndexMap<String, Field>;

impl Dialect {
    pub fn infer(&self, text: &str) -> Result<Type> {
        match self.parse(text) {
            Ok(root) => Ok(settled(&self.record(&root))),
            Err(cause) => {
                self.malformed.mode.keeps(text, &cause, None)?;
                Ok(Type::record([Field::new(&self.malformed.column, Type::String, true)]))
            }
        }
    }

    /// A name that comes again makes an array.
    #[recursive::recursive]
    fn record(&self, element: &Element) -> Type {
        let mut members = Members::new();
        let repeated = |a: &Type, b: &Type| match self.merged(a, b) {
            array @ Type::Array(..) => array,
            item => Type::array(item, true),
        };
        for (name, text) in self.attributes(element) {
            self.add(&mut members, &name, self.scalar_type(text), repeated);
        }
        for part in element.parts() {
            let (name, ty) = match part {
                Node::Text(text) => (&self.value_tag, self.scalar_type(text)),
                Node::Element(child) => (&child.name, self.child_type(child)),
            };
            self.add(&mut members, name, ty, repeated);
        }
        sorted(members)
    }

    fn child_type(&self, child: &Element) -> Type {
        match child.parts().next() {
            _ if child.has_children() || !self.attributes(child).is_empty() => self.record(child),
            Some(Node::Text(text)) => self.scalar_type(text),
            _ => Type::Null,
        }
    }

    fn add(
        &self,
        members: &mut Members,
        name: &str,
        ty: Type,
        join: impl Fn(&Type, &Type) -> Type,
    ) {
        let key = if self.settings.case_sensitive { name.to_owned() } else { name.to_lowercase() };
        members
            .entry(key)
            .and_modify(|known| known.ty = join(&known.ty, &ty))
            .or_insert_with(|| Field::new(name, ty.clone(), true));
    }

    /// The type that reads the values of both.
    #[recursive::recursive]
    fn merged(&self, a: &Type, b: &Type) -> Type {
        let together = |a: &[Field], b: &[Field]| {
            let mut members = Members::new();
            for field in a.iter().chain(b) {
                self.add(&mut members, &field.name, field.ty.clone(), |a, b| self.merged(a, b));
            }
            sorted(members)
        };
        match (a, b) {
            (Type::Null, other) | (other, Type::Null) => other.clone(),
            (Type::Array(a, _), Type::Array(b, _)) => Type::array(self.merged(a, b), true),
            (Type::Array(a, _), b) => Type::array(self.merged(a, b), true),
            (a, Type::Array(b, _)) => Type::array(self.merged(a, b), true),
            (Type::Struct(a), Type::Struct(b)) => together(a, b),
            (Type::Struct(fields), text) | (text, Type::Struct(fields))
                if fields.iter().any(|field| field.name == self.value_tag) =>
            {
                together(fields, &[Field::new(&self.value_tag, text.clone(), true)])
            }
            _ if a == b => a.clone(),
            _ if a.is_numeric() && b.is_numeric() => wider_number(a, b),
            (Type::Date, other) | (other, Type::Date) if other.is_datetime() => other.clone(),
            _ if a.is_datetime() && b.is_datetime() => Type::Timestamp,
            _ => Type::String,
        }
    }

    fn scalar_type(&self, text: &str) -> Type {
        let text = self.trimmed(text);
        let has_digit = text.bytes().any(|byte| byte.is_ascii_digit());
        match text {
            _ if !self.infers_types => Type::String,
            "" => Type::Null,
            _ if text.parse::<i64>().is_ok() => Type::Long,
            _ if let Some(ty) = decimal_type(text).filter(|_| self.prefers_decimal) => ty,
            _ if has_digit && text.parse::<f64>().is_ok() => Type::Double,
            _ if ["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(text)) => {
                Type::Boolean
            }
            _ if self.temporal.parse(text, &Type::Date).is_some() => Type::Date,
            _ => self.temporal.timestamp_type(text).unwrap_or(Type::String),
        }
    }
}

fn sorted(members: Members) -> Type {
    Type::record(members.into_values().sorted_by(|a, b| a.name.cmp(&b.name)))
}

/// What was always empty is a string.
#[recursive::recursive]
fn settled(ty: &Type) -> Type {
    match ty {
        Type::Null => Type::String,
        Type::Array(item, _) => Type::array(settled(item), true),
        Type::Struct(fields) => Type::record(
            fields.iter().map(|field| Field::new(&field.name, settled(&field.ty), true)),
        ),
        other => other.clone(),
    }
}
