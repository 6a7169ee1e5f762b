//! The functions that put values end to end, or choose one of them.

use itertools::Itertools;

use super::cells::{text, writer};
use super::slice::Unit;
use crate::batch::room;
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function, MANY};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("concat", 0..=MANY, concat),
    Function::scalar("concat_ws", 1..=MANY, concat_with_separator),
    Function::scalar("elt", 2..=MANY, choose),
    Function::scalar("repeat", 2..=2, |call| {
        text(call.expect(&[Type::String, Type::Int])?, |row, out| {
            out.repeat(row.bytes(0), row.int(1).max(0) as usize)
        })
    }),
    Function::scalar("space", 1..=1, |call| {
        text(call.expect(&[Type::Int])?, |row, out| out.repeat(b" ", row.int(0).max(0) as usize))
    }),
];

fn concat(call: &mut Call) -> Result<Typed> {
    if call.args.iter().any(|arg| matches!(arg.ty, Type::Array(..))) {
        let ty = call.unify(..)?;
        return Ok(call.run(Kernel::strict("concat_arrays", ty, |row| {
            let arrays: Vec<_> = row.iter().map(Value::list).try_collect()?;
            Ok(Value::List(arrays.concat()))
        })));
    }
    let unit = Unit::of(call, &(0..call.args.len()).collect_vec())?;
    Ok(call.run(writer("concat", unit.ty(), true, |row, out| {
        (0..row.width()).try_for_each(|at| out.push(row.bytes(at)))
    })))
}

/// NULLs are left out, and an array stands for its elements.
fn concat_with_separator(call: &mut Call) -> Result<Typed> {
    let mut has_arrays = false;
    for at in 0..call.args.len() {
        let is_array = at > 0 && matches!(call.ty(at), Type::Array(..));
        call.expect_at(at, &if is_array { Type::array(Type::String, true) } else { Type::String })?;
        has_arrays |= is_array;
    }
    let kernel = match has_arrays {
        true => Kernel::rows(call.name, Type::String, join_arrays),
        false => writer(call.name, Type::String, false, |row, out| {
            if row.is_null(0) {
                return out.push_or_null(None::<&str>);
            }
            let parts = (1..row.width()).filter(|at| !row.is_null(*at)).map(|at| row.bytes(at));
            Itertools::intersperse(parts, row.bytes(0)).try_for_each(|part| out.push(part))
        }),
    };
    Ok(call.run(kernel).nullable(call.arg(0)?.nullable))
}

fn join_arrays(row: &[Value]) -> Result<Value> {
    let [Value::Str(separator), rest @ ..] = row else { return Ok(Value::Null) };
    let parts = rest.iter().flat_map(|cell| cell.list().unwrap_or(std::slice::from_ref(cell)));
    let parts: Vec<_> = parts.filter(|part| !part.is_null()).map(Value::str).try_collect()?;
    room::check(separator.len().saturating_mul(parts.len()))?;
    Ok(parts.join(separator).into())
}

/// The first argument says which of the others to take.
fn choose(call: &mut Call) -> Result<Typed> {
    call.expect_at(0, &Type::Int)?;
    let (unit, ansi) = (Unit::of(call, &(1..call.args.len()).collect_vec())?, call.settings.ansi);
    let kernel = writer(call.name, unit.ty(), false, move |row, out| {
        let (index, count) = (row.int(0), row.width() - 1);
        let at = usize::try_from(index).ok().filter(|at| (1..=count).contains(at));
        if ansi && at.is_none() && !row.is_null(0) {
            let message = format!("The index {index} is out of bounds: `elt` has {count} values.");
            return Err(Error::new(Class::ArrayIndexOutOfBounds, "INVALID_ARRAY_INDEX", message));
        }
        let at = at.filter(|at| !row.is_null(0) && !row.is_null(*at));
        out.push_or_null(at.map(|at| row.bytes(at)))
    });
    Ok(call.run(kernel).nullable(true))
}
