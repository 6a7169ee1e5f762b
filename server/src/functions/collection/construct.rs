//! Arrays and structs from their parts.

use arrow::array::{ArrayRef, new_empty_array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::interleave;
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::elements::{Elements, records};
use crate::batch::room;
use crate::error::Result;
use crate::functions::{Call, Function, MANY};
use crate::spark::constant;
use crate::spark::kernel::{Kernel, constant_bytes};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("array", 0..=MANY, array),
    Function::scalar("struct", 0..=MANY, |call| {
        let names = field_names(call, |index| format!("col{}", index + 1));
        Ok(record(call.args.iter().cloned().zip(names)))
    }),
    Function::scalar("named_struct", 0..=MANY, named_struct),
];

fn array(call: &mut Call) -> Result<Typed> {
    let element = match call.args.is_empty() {
        true => call.settings.empty_element_type(),
        false => call.unify(..)?,
    };
    let ty = Type::array(element.clone(), call.any_nullable());
    if call.args.is_empty() {
        return Typed::literal(Value::List(Vec::new()), ty);
    }
    let lists = call.arrays(ty, move |args| {
        let (rows, width) = (args[0].len(), args.len());
        let order = (0..rows).flat_map(|row| (0..width).map(move |arg| (arg, row))).collect_vec();
        let values = match rows {
            0 => new_empty_array(&element.arrow()),
            _ => interleave(&args.iter().map(ArrayRef::as_ref).collect_vec(), &order)?,
        };
        let offsets = OffsetBuffer::from_repeated_length(width, rows);
        Elements { offsets, nulls: None, columns: Vec::new() }.list(values)
    });
    Ok(lists?.nullable(false))
}

/// The name that each argument lends to a field. The aliases that carry names are taken off.
pub fn field_names(call: &mut Call, unnamed: fn(usize) -> String) -> Vec<String> {
    let name = |(index, arg): (usize, &mut Typed)| match arg.expr.clone() {
        Expr::Alias(alias) => {
            arg.expr = *alias.expr;
            alias.name
        }
        Expr::ScalarFunction(part) if matches!(part.name(), "field" | "fields") => {
            arg.name.rsplit('.').next().unwrap_or_default().to_owned()
        }
        _ => unnamed(index),
    };
    call.args.iter_mut().enumerate().map(name).collect()
}

/// A struct of these values under these names.
pub fn record(fields: impl IntoIterator<Item = (Typed, String)>) -> Typed {
    let field =
        |(value, name): (Typed, _)| (Field::new(name, value.ty.clone(), value.nullable), value);
    let (fields, values): (Vec<_>, Vec<_>) = fields.into_iter().map(field).unzip();
    let ty = Type::record(fields);
    let kernel = Kernel::columnar("struct", ty.clone(), move |args, rows| {
        room::check(args.iter().map(|arg| constant_bytes(arg) * rows).sum())?;
        records(&ty, args.iter().map(|arg| arg.to_array(rows)).try_collect()?, rows)
    });
    kernel.call(values).nullable(false)
}

fn named_struct(call: &mut Call) -> Result<Typed> {
    if call.args.len() % 2 == 1 {
        return Err(call.wrong_count("2n (n > 0)"));
    }
    let field = |(name, value): (&Typed, &Typed)| match constant::evaluate(&name.expr)? {
        Some(Value::Str(name)) => Ok((value.clone(), name)),
        Some(Value::Null) if name.ty == Type::String => {
            Err(call.type_error("DATATYPE_MISMATCH.UNEXPECTED_NULL", "A field's name is NULL."))
        }
        _ => {
            let condition = "DATATYPE_MISMATCH.CREATE_NAMED_STRUCT_WITHOUT_FOLDABLE_STRING";
            let detail =
                format!("A field's name must be a constant string, not \"{}\".", name.name);
            Err(call.type_error(condition, &detail))
        }
    };
    Ok(record(call.args.iter().tuples().map(field).collect::<Result<Vec<_>>>()?))
}
