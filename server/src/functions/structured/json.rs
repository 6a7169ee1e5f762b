//! `from_json`, `to_json` and `schema_of_json`.

use super::{check_mode, check_text, described, options, sample, schema};
use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::json::{Converter, Dialect, Document, Kind, Printer, Shape, compact};
use crate::spark::kernel::Kernel;
use crate::spark::record::Mode;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("from_json", 2..=3, from_json),
    Function::scalar("to_json", 1..=2, to_json),
    Function::scalar("schema_of_json", 1..=2, schema_of_json),
];

fn check_nested(call: &Call, ty: &Type) -> Result<()> {
    if ty.is_nested() || *ty == Type::Variant {
        return Ok(());
    }
    let detail = format!("The type \"{}\" must be a struct, an array or a map.", ty.sql());
    Err(call.type_error("DATATYPE_MISMATCH.INVALID_JSON_SCHEMA", &detail))
}

fn from_json(call: &mut Call) -> Result<Typed> {
    let (options, ty) = (options(call, 2)?, schema(call)?);
    let dialect = Dialect::new(&options, call.settings)?;
    if matches!(ty, Type::Map(..)) {
        call.named("entries");
    }
    check_nested(call, &ty)?;
    check_mode(call, &dialect.malformed)?;
    if ty.contains(&|ty| matches!(ty, Type::Map(key, ..) if **key != Type::String)) {
        let detail = format!("The maps in \"{}\" can only have STRING keys.", ty.sql());
        return Err(call.type_error("DATATYPE_MISMATCH.INVALID_JSON_MAP_KEY_TYPE", &detail));
    }
    check_text(call, 0)?;
    if !matches!(&ty, Type::Struct(fields) if fields.iter().all(|field| !field.ty.is_nested())) {
        call.settings.switches.refuse(Switch::NoPartialJson, "`from_json` of nested values")?;
    }
    let (blank, corrupt) = match &ty {
        Type::Struct(fields) => {
            (Value::Struct(vec![Value::Null; fields.len()]), dialect.malformed.position(fields)?)
        }
        _ => (Value::Null, None),
    };
    // An array of structs also takes one object, as an array of one.
    let single = match &ty {
        Type::Array(element, _) if matches!(**element, Type::Struct(_)) => {
            Some(Converter::new(element, compact))
        }
        _ => None,
    };
    let by_member = corrupt.is_none() && dialect.malformed.mode == Mode::Permissive;
    let whole = Converter::new(&ty, compact).ignoring(&dialect.malformed.column);
    let body = move |row: &[Value]| {
        let (text, mut document, mut fault) = (row[0].str()?, Document::default(), None);
        let value = match (document.parse(text, dialect.leniency), &single) {
            (Ok(None), _) => return Ok(Value::Null),
            (Ok(Some((node, _))), Some(single)) if node.kind() == Kind::Object => {
                single.convert(node, &dialect, &mut fault).map(|only| Value::List(vec![only]))
            }
            (Ok(Some((node, _))), _) => whole.convert(node, &dialect, &mut fault),
            (Err(cause), _) => {
                fault = Some(cause.to_owned());
                None
            }
        };
        let mut value = value.filter(|value| !value.is_null()).unwrap_or_else(|| {
            fault.get_or_insert_with(|| "it is null".to_owned());
            blank.clone()
        });
        if let Some(cause) = fault {
            let slot = match (&mut value, corrupt) {
                (Value::Struct(cells), Some(at)) => cells.get_mut(at),
                _ => None,
            };
            dialect.malformed.mode.keeps(text, &cause, slot)?;
        }
        Ok(value)
    };
    let kernel = Kernel::strict(call.name, ty, body).keyed(options).by_member(by_member);
    Ok(kernel.call([call.arg(0)?]).nullable(true))
}

fn to_json(call: &mut Call) -> Result<Typed> {
    let (options, ty) = (options(call, 1)?, call.ty(0));
    check_nested(call, &ty)?;
    let (printer, key) = (Printer::new(&options, call.settings)?, (options, ty.clone()));
    let body = move |row: &[Value]| {
        let mut text = String::new();
        printer.value(&row[0], &ty, 0, &mut text)?;
        Ok(text.into())
    };
    Ok(Kernel::strict(call.name, Type::String, body).keyed(key).call([call.arg(0)?]).nullable(true))
}

fn schema_of_json(call: &mut Call) -> Result<Typed> {
    let dialect = Dialect::new(&options(call, 1)?, call.settings)?;
    check_mode(call, &dialect.malformed)?;
    let (text, mut document, mut shape) = (sample(call)?, Document::default(), Shape::default());
    let invalid = |cause| Error::invalid(format!("The text is not JSON: {cause}."));
    if let Some((node, _)) = document.parse(&text, dialect.leniency).map_err(invalid)? {
        shape.observe(node, &dialect);
    }
    described(&shape.ty(&dialect).unwrap_or_else(|| match shape {
        Shape::Object(_) => Type::record([]),
        Shape::Array(_) => Type::array(Type::record([]), true),
        Shape::Scalar(_) => Type::String,
    }))
}
