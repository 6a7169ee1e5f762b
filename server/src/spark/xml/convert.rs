//! An XML record to a value of a stated type.

use super::Dialect;
use super::syntax::{Element, Fault, Node};
use crate::spark::record::{excerpt, parse_decimal};
use crate::spark::text::number::parse_float;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

impl Dialect {
    /// The record's cells, and why it is malformed if it is. As in Spark, it then keeps the
    /// children that precede a bad child, and nothing beside a bad attribute or text.
    pub fn read(&self, text: &str, fields: &[Field]) -> (Vec<Value>, Option<Fault>) {
        let mut cells = vec![Value::Null; fields.len()];
        let fault = self.parse(text).and_then(|root| {
            cells = self.attribute_cells(&root, fields)?;
            self.fill(&root, fields, &mut cells)
        });
        (cells, fault.err())
    }

    fn position(&self, fields: &[Field], name: &str) -> Option<usize> {
        fields.iter().position(|field| self.settings.same_name(&field.name, name))
    }

    fn attribute_cells(&self, element: &Element, fields: &[Field]) -> Result<Vec<Value>, Fault> {
        let mut cells = vec![Value::Null; fields.len()];
        for (name, text) in self.attributes(element) {
            if let Some(at) = self.position(fields, &name) {
                cells[at] = self.scalar(text, &fields[at].ty)?;
            }
        }
        Ok(cells)
    }

    /// An array gathers all the parts that bear its name, and any other field keeps the last.
    fn fill(&self, element: &Element, fields: &[Field], cells: &mut [Value]) -> Result<(), Fault> {
        for part in element.parts() {
            let at = match part {
                Node::Text(_) => self.position(fields, &self.value_tag),
                Node::Element(child) => self
                    .position(fields, &child.name)
                    .or_else(|| fields.iter().position(|field| field.name == self.wildcard)),
            };
            let Some(at) = at else { continue };
            let (ty, gathers) = match &fields[at].ty {
                Type::Array(item, _) => (&**item, true),
                ty => (ty, false),
            };
            let value = match (part, ty) {
                (Node::Text(text), _) => {
                    self.scalar(text, ty).inspect_err(|_| cells.fill(Value::Null))?
                }
                (Node::Element(child), Type::Struct(own)) => {
                    let mut cells = self.attribute_cells(child, own)?;
                    self.fill(child, own, &mut cells)?;
                    Value::Struct(cells)
                }
                (Node::Element(child), _) => self.content(child, ty, !gathers)?,
            };
            match &mut cells[at] {
                Value::List(items) => items.push(value),
                cell => *cell = if gathers { Value::List(vec![value]) } else { value },
            }
        }
        Ok(())
    }

    /// Only a map that is itself a field takes its element's attributes.
    fn content(&self, element: &Element, ty: &Type, is_field: bool) -> Result<Value, Fault> {
        match (ty, element.parts().next()) {
            (Type::String, _) => {
                let mut text = String::new();
                element.write_content(&mut text);
                self.scalar(&text, ty)
            }
            (_, None) => Ok(Value::Null),
            (Type::Struct(fields), _) => {
                let mut cells = vec![Value::Null; fields.len()];
                self.fill(element, fields, &mut cells)?;
                Ok(Value::Struct(cells))
            }
            (Type::Map(_, item, _), Some(Node::Element(_))) => self.map(element, item, is_field),
            (_, Some(Node::Text(text))) if !element.has_children() => self.scalar(text, ty),
            _ => Err(format!("the element `{}` is not of type {}", element.name, ty.sql())),
        }
    }

    fn map(&self, element: &Element, item: &Type, takes_attributes: bool) -> Result<Value, Fault> {
        let mut entries = indexmap::IndexMap::new();
        for (name, text) in self.attributes(element).into_iter().filter(|_| takes_attributes) {
            entries.insert(name, self.scalar(text, item)?);
        }
        for part in element.parts() {
            let (name, value) = match part {
                Node::Text(text) => (&self.value_tag, self.scalar(text, item)?),
                Node::Element(child) => (&child.name, self.content(child, item, false)?),
            };
            entries.insert(name.clone(), value);
        }
        Ok(Value::Map(entries.into_iter().map(|(name, value)| (name.into(), value)).collect()))
    }

    fn scalar(&self, text: &str, ty: &Type) -> Result<Value, Fault> {
        let text = self.trimmed(text);
        if self.null_value.as_deref() == Some(text) {
            return Ok(Value::Null);
        }
        self.typed(text, ty).ok_or_else(|| {
            let cause = || format!("{:?} is not of type {}", excerpt(text), ty.sql());
            self.temporal.dispute(text, ty).unwrap_or_else(cause)
        })
    }

    fn typed(&self, text: &str, ty: &Type) -> Option<Value> {
        Some(match ty {
            Type::String => text.into(),
            Type::Null => Value::Null,
            Type::Boolean if text == "1" || text.eq_ignore_ascii_case("true") => true.into(),
            Type::Boolean if text == "0" || text.eq_ignore_ascii_case("false") => false.into(),
            Type::Byte => Value::Int(text.parse::<i8>().ok()?.into()),
            Type::Short => Value::Int(text.parse::<i16>().ok()?.into()),
            Type::Int => text.parse::<i32>().ok()?.into(),
            Type::Long => text.parse::<i64>().ok()?.into(),
            Type::Float => f64::from(parse_float::<f32>(&ungrouped(text))?).into(),
            Type::Double => parse_float::<f64>(&ungrouped(text))?.into(),
            Type::Decimal(precision, scale) => parse_decimal(text, *precision, *scale)?,
            Type::Date | Type::Timestamp | Type::TimestampNtz | Type::Time(_) => {
                self.temporal.parse(text, ty)?
            }
            _ => return None,
        })
    }
}

/// A number without the commas that group its thousands.
fn ungrouped(text: &str) -> String {
    let is_grouped = text.contains(',') && parse_decimal(text, 38, 0).is_some();
    if is_grouped { text.replace(',', "") } else { text.to_owned() }
}
