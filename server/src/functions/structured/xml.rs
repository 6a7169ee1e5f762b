//! `from_xml`, `to_xml` and `schema_of_xml`.

use super::{check_mode, check_text, described, options, sample, schema};
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::xml::{Dialect, Printer};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("from_xml", 2..=3, from_xml),
    Function::scalar("to_xml", 1..=2, to_xml),
    Function::scalar("schema_of_xml", 1..=2, |call| {
        let dialect = Dialect::new(&options(call, 1)?, call.settings)?;
        check_mode(call, &dialect.malformed)?;
        described(&dialect.infer(&sample(call)?)?)
    }),
];

fn from_xml(call: &mut Call) -> Result<Typed> {
    let (options, ty) = (options(call, 2)?, schema(call)?);
    let dialect = Dialect::new(&options, call.settings)?;
    check_mode(call, &dialect.malformed)?;
    let unfit = |condition, rule: &str| {
        Err(call.type_error(condition, &format!("The schema \"{}\" {rule}.", ty.sql())))
    };
    let Type::Struct(fields) = ty.clone() else {
        return unfit("DATATYPE_MISMATCH.INVALID_XML_SCHEMA", "must be a struct");
    };
    if ty.contains(&|ty| matches!(ty, Type::Map(key, ..) if **key != Type::String)) {
        return unfit("DATATYPE_MISMATCH.INVALID_XML_MAP_KEY_TYPE", "can only have STRING keys");
    }
    let holds_array = |ty: &Type| match ty {
        Type::Array(item, _) | Type::Map(_, item, _) => matches!(**item, Type::Array(..)),
        _ => false,
    };
    if ty.contains(&holds_array) {
        return unfit("DATATYPE_MISMATCH.INVALID_XML_SCHEMA", "can have arrays only as fields");
    }
    check_text(call, 0)?;
    let corrupt = dialect.malformed.position(&fields)?;
    let body = move |row: &[Value]| {
        let text = row[0].str()?;
        let (mut cells, fault) = dialect.read(text, &fields);
        if let Some(cause) = fault {
            dialect.malformed.mode.keeps(text, &cause, corrupt.map(|at| &mut cells[at]))?;
        }
        Ok(Value::Struct(cells))
    };
    Ok(Kernel::strict(call.name, ty, body).keyed(options).call([call.arg(0)?]).nullable(true))
}

fn to_xml(call: &mut Call) -> Result<Typed> {
    let (options, ty) = (options(call, 1)?, call.ty(0));
    if !matches!(ty, Type::Struct(_)) {
        return Err(call.mismatch(0, "\"STRUCT\""));
    }
    let (printer, key) = (Printer::new(&options, call.settings)?, (options, ty.clone()));
    let body = move |row: &[Value]| Ok(printer.record(&row[0], &ty)?.into());
    Ok(Kernel::strict(call.name, Type::String, body).keyed(key).call([call.arg(0)?]).nullable(true))
}
