//! Cutting, flattening, zipping and joining arrays.

use arrow::compute::is_not_null;
use itertools::Itertools;

use super::array_at;
use super::construct::field_names;
use super::elements::Elements;
use crate::batch::room;
use crate::error::{Error, Result};
use crate::functions::{Call, Function, MANY};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("slice", 3..=3, slice),
    Function::scalar("flatten", 1..=1, flatten),
    Function::scalar("array_compact", 1..=1, |call| {
        let ty = Type::array(array_at(call, 0)?.0, false);
        call.arrays(ty.clone(), move |args| {
            let elements = Elements::of(&args[0])?;
            elements.filter(&is_not_null(&elements.columns[0])?)?.grouped(&ty)
        })
    }),
    Function::scalar("arrays_zip", 0..=MANY, zip),
    Function::scalar("array_join", 2..=3, join),
];

fn slice(call: &mut Call) -> Result<Typed> {
    array_at(call, 0)?;
    call.expect_at(1, &Type::Int)?.expect_at(2, &Type::Int)?;
    call.strict(call.ty(0), |row| {
        let (values, start, length) = (row[0].list()?, row[1].int()?, row[2].int()?);
        if start == 0 {
            let message = "The `start` of `slice` cannot be 0: the first element has index 1.";
            return Err(Error::runtime("INVALID_PARAMETER_VALUE.START", message));
        }
        let length = usize::try_from(length).map_err(|_| {
            let message = format!("The `length` of `slice` cannot be negative, but is {length}.");
            Error::runtime("INVALID_PARAMETER_VALUE.LENGTH", message)
        })?;
        let skipped = if start < 0 { values.len() as i64 + start } else { start - 1 };
        let skipped = usize::try_from(skipped).unwrap_or(usize::MAX);
        Ok(Value::List(values.iter().skip(skipped).take(length).cloned().collect()))
    })
}

/// One NULL among the inner arrays makes the whole NULL.
fn flatten(call: &mut Call) -> Result<Typed> {
    let (inner @ Type::Array(..), null_inside) = array_at(call, 0)? else {
        return Err(call.mismatch(0, "\"ARRAY\" of \"ARRAY\""));
    };
    let flat = call.strict(inner, |row| {
        let lists: Option<Vec<_>> = row[0].list()?.iter().map(|list| list.list().ok()).collect();
        Ok(lists.map(|lists| lists.concat()).into())
    });
    Ok(flat?.nullable(null_inside || call.any_nullable()))
}

fn zip(call: &mut Call) -> Result<Typed> {
    let names = field_names(call, |index| index.to_string());
    let field = |(index, name)| Ok(Field::new(name, array_at(call, index)?.0, true));
    let fields = names.into_iter().enumerate().map(field).collect::<Result<Vec<_>>>()?;
    call.strict(Type::array(Type::record(fields), false), |row| {
        let lists: Vec<_> = row.iter().map(Value::list).try_collect()?;
        let record =
            |at| lists.iter().map(|list| list.get(at).cloned().unwrap_or_default()).collect();
        let longest = lists.iter().map(|list| list.len()).max().unwrap_or(0);
        Ok(Value::List((0..longest).map(|at: usize| Value::Struct(record(at))).collect()))
    })
}

/// NULL elements are left out, unless there is a text to stand for them.
fn join(call: &mut Call) -> Result<Typed> {
    call.expect(&[Type::array(Type::String, true), Type::String])?.strict(Type::String, |row| {
        let shown =
            row[0].list()?.iter().filter_map(|v| if v.is_null() { row.get(2) } else { Some(v) });
        let (parts, separator) =
            (shown.map(Value::str).collect::<Result<Vec<_>>>()?, row[1].str()?);
        room::check(parts.iter().map(|part| part.len() + separator.len()).sum())?;
        Ok(parts.join(separator).into())
    })
}
