//! `from_csv`, `to_csv` and `schema_of_csv`.

use super::{check_mode, described, options, sample, schema};
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::csv::{Cells, Converter, Dialect, Printer, inferred_fields};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("from_csv", 2..=3, from_csv),
    Function::scalar("to_csv", 1..=2, to_csv),
    Function::scalar("schema_of_csv", 1..=2, schema_of_csv),
];

fn from_csv(call: &mut Call) -> Result<Typed> {
    let (options, ty) = (options(call, 2)?, schema(call)?);
    let dialect = Dialect::new(&options, call.settings)?;
    check_mode(call, &dialect.malformed)?;
    let Type::Struct(fields) = &ty else {
        let message = format!("The schema \"{}\" must be a struct.", ty.sql());
        return Err(Error::analysis("INVALID_SCHEMA.NON_STRUCT_TYPE", message));
    };
    if let Some(field) = fields.iter().find(|field| field.ty.is_nested()) {
        let message = format!("A CSV cell cannot hold the type \"{}\".", field.ty.sql());
        return Err(Error::new(Class::Unsupported, "UNSUPPORTED_DATATYPE", message));
    }
    let converter = Converter::new(fields, &Vec::from_iter(0..fields.len()), false, &dialect)?;
    let body = move |row: &[Value]| {
        let (text, mut cells, mut values) = (row[0].str()?, Cells::default(), Vec::new());
        dialect.syntax.split(text, &mut cells)?;
        converter.convert(text, &cells, &dialect, &mut values)?;
        Ok(Value::Struct(values))
    };
    let text = call.expect_at(0, &Type::String)?.arg(0)?;
    Ok(Kernel::strict(call.name, ty, body).keyed(options).call([text]))
}

fn to_csv(call: &mut Call) -> Result<Typed> {
    let options = options(call, 1)?;
    let Type::Struct(fields) = call.ty(0) else {
        let detail = format!("Its input must be a struct, not \"{}\".", call.ty(0).sql());
        return Err(call.type_error("DATATYPE_MISMATCH.UNSUPPORTED_INPUT_TYPE", &detail));
    };
    let (printer, key) = (Printer::new(&options, call.settings)?, (options, call.ty(0)));
    let body = move |row: &[Value]| {
        let mut text = String::new();
        printer.record(row[0].fields()?, &fields, &mut text)?;
        Ok(text.into())
    };
    Ok(Kernel::strict(call.name, Type::String, body).keyed(key).call([call.arg(0)?]).nullable(true))
}

fn schema_of_csv(call: &mut Call) -> Result<Typed> {
    let dialect = Dialect::new(&options(call, 1)?, call.settings)?;
    let mut cells = Cells::default();
    dialect.syntax.split(&sample(call)?, &mut cells)?;
    let mut types = vec![Type::Null; cells.count()];
    dialect.observe(&mut types, &cells);
    described(&Type::record(inferred_fields(&[], types)))
}
