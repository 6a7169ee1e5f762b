//! The `xpath` functions: XPath 1.0 over an XML text. As in Spark, names match without regard to
//! namespaces. A document with a DTD is refused, so no entity is ever fetched or expanded.

mod evaluate;
mod library;
mod node;
mod parse;

use evaluate::{Context, Datum};
use node::Node;

use super::{Call, Function};
use crate::batch::room;
use crate::error::{Class, Error, Result};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("xpath", 2..=2, |call| {
        select(call, Type::array(Type::String, true), |found| {
            let (mut values, mut bytes) = (Vec::new(), 0);
            for node in found.nodes()?.iter() {
                let value: Value = node.value().into();
                bytes += value.bytes_held();
                room::check(bytes)?;
                values.push(value);
            }
            Ok(Value::List(values))
        })
    }),
    Function::scalar("xpath_boolean", 2..=2, |call| {
        select(call, Type::Boolean, |found| Ok(found.boolean().into()))
    }),
    Function::scalar("xpath_string", 2..=2, |call| {
        select(call, Type::String, |found| Ok(found.string().into()))
    }),
    Function::scalar("xpath_double xpath_number", 2..=2, |call| {
        select(call, Type::Double, |found| Ok(found.number().into()))
    }),
    Function::scalar("xpath_float", 2..=2, |call| {
        select(call, Type::Float, |found| Ok(f64::from(found.number() as f32).into()))
    }),
    Function::scalar("xpath_long", 2..=2, |call| {
        select(call, Type::Long, |found| Ok((found.number() as i64).into()))
    }),
    Function::scalar("xpath_int", 2..=2, |call| {
        select(call, Type::Int, |found| Ok((found.number() as i32).into()))
    }),
    Function::scalar("xpath_short", 2..=2, |call| {
        select(call, Type::Short, |found| Ok(i32::from(found.number() as i32 as i16).into()))
    }),
];

fn select(call: &mut Call, ty: Type, convert: fn(Datum) -> Result<Value>) -> Result<Typed> {
    let path = call.expect(&[Type::String])?.constant(1)?;
    // A bad path is an error only once a row needs it.
    let path = parse::parse(path.str().unwrap_or_default());
    let result = call.strict(ty, move |row| {
        let xml = row[0].str()?;
        if xml.is_empty() || row[1].str()?.is_empty() {
            return Ok(Value::Null);
        }
        let path = path.as_ref().map_err(Error::clone)?;
        room::check(xml.matches('<').count() * size_of::<Value>())?;
        let document = roxmltree::Document::parse(xml).map_err(|error| match error {
            roxmltree::Error::DtdDetected => Error::unsupported("XML documents with a DTD"),
            _ => fault(format!("Invalid XML document: {error}.")),
        })?;
        convert(Context { node: Node::from(document.root()), position: 1, size: 1 }.evaluate(path)?)
    });
    Ok(result?.nullable(true))
}

fn fault(message: impl Into<String>) -> Error {
    Error::plain(Class::Spark, message)
}
