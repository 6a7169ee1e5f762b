//! The JSON, CSV and XML functions. The first two share their parsers and printers with the file
//! formats.

mod csv;
mod extract;
mod json;
pub mod xml;

use super::{Call, Function};
use crate::error::{Error, Result};
use crate::spark::record::{Malformed, Mode, Options};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[&[Function]] = &[extract::FUNCTIONS, json::FUNCTIONS, csv::FUNCTIONS];

/// The map of options that may follow the other arguments. Only the first argument shows in the
/// column's name.
fn options(call: &mut Call, index: usize) -> Result<Options> {
    call.named(format!("{}({})", call.name, call.arg(0)?.name));
    match call.ty(index) {
        _ if call.args.len() <= index => return Ok(Options::default()),
        Type::Map(key, value, _)
            if [&key, &value].iter().all(|ty| matches!(***ty, Type::String | Type::Null)) => {}
        ty @ Type::Map(..) => {
            let message = format!("The options must be strings, but they are a {}.", ty.sql());
            return Err(Error::analysis("INVALID_OPTIONS.NON_STRING_TYPE", message));
        }
        _ => {
            let message = "The options must be given with the `map()` function.";
            return Err(Error::analysis("INVALID_OPTIONS.NON_MAP_FUNCTION", message));
        }
    }
    let map = call.constant(index)?;
    let entries = map.entries().unwrap_or_default().iter();
    Ok(Options::new(entries.filter_map(|entry| match entry {
        (Value::Str(name), Value::Str(value)) => Some((name, value)),
        _ => None,
    })))
}

/// The second argument, which is a schema in DDL or JSON.
fn schema(call: &Call) -> Result<Type> {
    let Ok(Value::Str(text)) = call.constant(1) else {
        let message = format!("The schema \"{}\" must be a constant string.", call.arg(1)?.name);
        return Err(Error::analysis("INVALID_SCHEMA.NON_STRING_LITERAL", message));
    };
    Ok(crate::sql::parse_json_or_ddl(&text, call.settings.switches)?.as_nullable())
}

/// JSON or XML text is a string: nothing is cast to one.
fn check_text(call: &Call, index: usize) -> Result<()> {
    match call.ty(index) {
        Type::String | Type::Null => Ok(()),
        _ => Err(call.mismatch(index, "\"STRING\"")),
    }
}

/// A function gives a value for every row, so it cannot drop one.
fn check_mode(call: &Call, malformed: &Malformed) -> Result<()> {
    if malformed.mode != Mode::Drop {
        return Ok(());
    }
    let message = format!("`{}` takes the modes PERMISSIVE and FAILFAST only.", call.name);
    Err(Error::analysis("PARSE_MODE_UNSUPPORTED", message))
}

/// The constant first argument of a function that infers a schema.
fn sample(call: &Call) -> Result<String> {
    match call.constant(0)? {
        Value::Str(text) => Ok(text),
        Value::Null => {
            Err(call.type_error("DATATYPE_MISMATCH.UNEXPECTED_NULL", "The text must not be NULL."))
        }
        _ => Err(call.mismatch(0, "\"STRING\"")),
    }
}

/// An inferred schema, as text that `from_json` and its kin take.
fn described(ty: &Type) -> Result<Typed> {
    Typed::literal(ddl(ty), Type::String)
}

#[recursive::recursive]
fn ddl(ty: &Type) -> String {
    match ty {
        Type::Array(element, _) => format!("ARRAY<{}>", ddl(element)),
        Type::Struct(fields) => {
            let fields = fields.iter().map(|it| format!("{}: {}", it.quoted_name(), ddl(&it.ty)));
            format!("STRUCT<{}>", fields.collect::<Vec<_>>().join(", "))
        }
        other => other.sql(),
    }
}
