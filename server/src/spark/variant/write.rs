//! JSON and Spark's values to variants.

use indexmap::IndexSet;
use itertools::Itertools;

use super::*;
use crate::batch::room;
use crate::error::{Error, Result};
use crate::spark::json::{Document, Kind, Leniency, Node};
use crate::spark::types::{MAX_PRECISION, Type};
use crate::spark::value::Value;

const LONGEST_SHORT_STRING: usize = 63;

/// Whether a variant can hold the values of a type. Structs and maps become objects.
pub fn holds(ty: &Type) -> bool {
    !ty.contains(&|ty| {
        ty.is_interval()
            || matches!(ty, Type::Time(_) | Type::Null)
            || matches!(ty, Type::Map(key, ..) if **key != Type::String)
    })
}

/// Fails with the reason why the text is no JSON.
pub fn from_json(text: &str) -> Result<Value> {
    match Document::default().parse(text, Leniency::default()).map_err(Error::invalid)? {
        Some((node, _)) => from_node(node),
        None => Err(Error::invalid("the text is empty")),
    }
}

pub fn from_node(node: Node) -> Result<Value> {
    let mut writer = Writer::default();
    writer.node(node).map(|()| writer.finish())
}

pub fn from_value(value: &Value, ty: &Type) -> Result<Value> {
    let mut writer = Writer::default();
    writer.value(value, ty).map(|()| writer.finish())
}

#[derive(Default)]
struct Writer {
    bytes: Vec<u8>,
    names: IndexSet<String>,
}

/// The bytes that an unsigned number needs.
fn width_of(largest: usize) -> usize {
    largest.checked_ilog2().map_or(1, |bits| bits as usize / 8 + 1)
}

fn put(bytes: &mut Vec<u8>, width: usize, numbers: impl IntoIterator<Item = usize>) {
    numbers.into_iter().for_each(|number| bytes.extend(&number.to_le_bytes()[..width]));
}

impl Writer {
    fn finish(self) -> Value {
        let ends = self.names.iter().scan(0, |end, name| {
            *end += name.len();
            Some(*end)
        });
        let numbers = [self.names.len(), 0].into_iter().chain(ends).collect_vec();
        let width = width_of(numbers.iter().copied().max().unwrap_or(0));
        let mut metadata = vec![VERSION | (width as u8 - 1) << 6];
        put(&mut metadata, width, numbers);
        self.names.iter().for_each(|name| metadata.extend(name.bytes()));
        Value::Struct(vec![self.bytes.into(), metadata.into()])
    }

    fn primitive(&mut self, kind: u8, bytes: &[u8]) {
        self.bytes.push(kind << 2 | PRIMITIVE);
        self.bytes.extend(bytes);
    }

    fn sized(&mut self, kind: u8, bytes: &[u8]) {
        match (kind, bytes.len()) {
            (STRING, length @ ..=LONGEST_SHORT_STRING) => {
                self.bytes.push((length as u8) << 2 | SHORT_STRING);
            }
            (_, length) => self.primitive(kind, &(length as u32).to_le_bytes()),
        }
        self.bytes.extend(bytes);
    }

    fn integer(&mut self, number: i64) {
        let fits = |size: &u8| matches!(number >> ((8 << size) - 1), 0 | -1);
        let size = (0..3).find(fits).unwrap_or(3);
        self.primitive(INT8 + size, &number.to_le_bytes()[..1 << size]);
    }

    fn decimal(&mut self, digits: i128, scale: u8) {
        let precision = digits.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
        let size = [9, 18].iter().filter(|most| precision.max(scale) > **most).count();
        self.primitive(DECIMAL4 + size as u8, &[scale]);
        self.bytes.extend(&digits.to_le_bytes()[..4 << size]);
    }

    /// A number is exact unless it has an exponent, or more digits than a decimal holds.
    fn number(&mut self, node: Node) {
        if let Ok(integer) = node.raw().parse() {
            return self.integer(integer);
        }
        let (whole, fraction) = node.raw().split_once('.').unwrap_or((node.raw(), ""));
        let digits = format!("{whole}{fraction}").parse::<i128>().ok();
        let fits = |digits: &i128| digits.unsigned_abs() < 10_u128.pow(MAX_PRECISION.into());
        match digits.filter(|digits| fits(digits) && fraction.len() <= MAX_PRECISION.into()) {
            Some(digits) => self.decimal(digits, fraction.len() as u8),
            None => self.primitive(DOUBLE, &node.float().unwrap_or(f64::NAN).to_le_bytes()),
        }
    }

    #[recursive::recursive]
    fn node(&mut self, node: Node) -> Result<()> {
        match node.kind() {
            Kind::Null => self.primitive(NULL, &[]),
            Kind::Boolean => self.primitive(if node.raw() == "true" { TRUE } else { FALSE }, &[]),
            Kind::Integer | Kind::Float => self.number(node),
            Kind::String => self.sized(STRING, node.string().as_bytes()),
            Kind::Array => self.array(node.items(), Self::node)?,
            Kind::Object => self.object(node.members(), Self::node)?,
        }
        Ok(())
    }

    #[recursive::recursive]
    fn value(&mut self, value: &Value, ty: &Type) -> Result<()> {
        match (value, ty) {
            (Value::Null, _) => self.primitive(NULL, &[]),
            (_, Type::Variant) => self.variant(Variant::of(value)?)?,
            (Value::Bool(truth), _) => self.primitive(if *truth { TRUE } else { FALSE }, &[]),
            (Value::Int(days), Type::Date) => self.primitive(DATE, &days.to_le_bytes()[..4]),
            (Value::Int(time), Type::Timestamp) => self.primitive(TIMESTAMP, &time.to_le_bytes()),
            (Value::Int(time), Type::TimestampNtz) => {
                self.primitive(TIMESTAMP_NTZ, &time.to_le_bytes())
            }
            (Value::Int(number), _) => self.integer(*number),
            (Value::Float(float), Type::Float) => {
                self.primitive(FLOAT, &(*float as f32).to_le_bytes())
            }
            (Value::Float(float), _) => self.primitive(DOUBLE, &float.to_le_bytes()),
            (Value::Decimal(digits), Type::Decimal(_, scale)) => self.decimal(*digits, *scale),
            (Value::Str(text), _) => self.sized(STRING, text.as_bytes()),
            (Value::Bytes(bytes), _) => self.sized(BINARY, bytes),
            (Value::List(items), Type::Array(ty, _)) => {
                self.array(items, |own, it| own.value(it, ty))?
            }
            (Value::Map(entries), Type::Map(_, ty, _)) => {
                let members = entries.iter().map(|(key, it)| (key.str().unwrap_or_default(), it));
                self.object(members, |own, it| own.value(it, ty))?;
            }
            (Value::Struct(cells), Type::Struct(fields)) => {
                let members =
                    fields.iter().zip(cells).map(|(field, it)| (&field.name, (it, &field.ty)));
                self.object(members, |own, (it, ty)| own.value(it, ty))?;
            }
            _ => return Err(Error::internal(format!("A variant cannot hold a {}.", ty.sql()))),
        }
        Ok(())
    }

    /// Its members' names get their numbers anew.
    #[recursive::recursive]
    fn variant(&mut self, variant: Variant) -> Result<()> {
        match variant.content()? {
            Content::Scalar(value, ty) => self.value(&value, &ty),
            Content::Array(items) => self.array(items, Self::variant),
            Content::Object(members) => self.object(members, Self::variant),
        }
    }

    fn array<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        write: impl Fn(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        let (start, mut offsets) = (self.bytes.len(), Vec::new());
        for item in items {
            offsets.push(self.bytes.len() - start);
            write(self, item)?;
        }
        let (is_large, size) = (offsets.len() > u8::MAX.into(), self.bytes.len() - start);
        let mut head = vec![(u8::from(is_large) << 2 | (width_of(size) as u8 - 1)) << 2 | ARRAY];
        put(&mut head, if is_large { 4 } else { 1 }, [offsets.len()]);
        put(&mut head, width_of(size), offsets.into_iter().chain([size]));
        self.insert(start, head)
    }

    fn object<T>(
        &mut self,
        members: impl IntoIterator<Item = (impl AsRef<str>, T)>,
        write: impl Fn(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        let (start, mut places) = (self.bytes.len(), Vec::new());
        for (name, member) in members {
            let known = self.names.get_index_of(name.as_ref());
            let id = known.unwrap_or_else(|| self.names.insert_full(name.as_ref().to_owned()).0);
            places.push((id, self.bytes.len() - start));
            write(self, member)?;
        }
        places.sort_by_key(|(id, _)| &self.names[*id]);
        if let Some((twice, _)) = places.iter().tuple_windows().find(|(a, b)| a.0 == b.0) {
            let message = format!("An object has the key `{}` twice.", self.names[twice.0]);
            return Err(Error::runtime("VARIANT_DUPLICATE_KEY", message));
        }
        let (is_large, size) = (places.len() > u8::MAX.into(), self.bytes.len() - start);
        let id_width = width_of(places.iter().map(|place| place.0).max().unwrap_or(0));
        let detail =
            u8::from(is_large) << 4 | (id_width as u8 - 1) << 2 | (width_of(size) as u8 - 1);
        let mut head = vec![detail << 2 | OBJECT];
        put(&mut head, if is_large { 4 } else { 1 }, [places.len()]);
        put(&mut head, id_width, places.iter().map(|place| place.0));
        put(&mut head, width_of(size), places.iter().map(|place| place.1).chain([size]));
        self.insert(start, head)
    }

    fn insert(&mut self, at: usize, head: Vec<u8>) -> Result<()> {
        self.bytes.splice(at..at, head);
        room::check(self.bytes.len())
    }
}
