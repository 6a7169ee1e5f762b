//! The functions that turn one row into several. Each builds an array with a struct for each row.

use itertools::Itertools;

use super::collection::construct::record;
use super::collection::elements::Elements;
use super::collection::map::entry_at;
use super::{Call, Function, Kind, MANY};
use crate::error::Result;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

const INNER: Kind = Kind::Generator { outer: false };
const OUTER: Kind = Kind::Generator { outer: true };

pub const FUNCTIONS: &[&[Function]] = &[&[
    Function::new(INNER, "explode", 1..=1, |call| explode(call, false)),
    Function::new(OUTER, "explode_outer", 1..=1, |call| explode(call, false)),
    Function::new(INNER, "posexplode", 1..=1, |call| explode(call, true)),
    Function::new(OUTER, "posexplode_outer", 1..=1, |call| explode(call, true)),
    Function::new(INNER, "inline", 1..=1, inline),
    Function::new(OUTER, "inline_outer", 1..=1, inline),
    Function::new(INNER, "stack", 2..=MANY, stack),
]];

const MOST_STACKED_ROWS: i64 = 100_000;

fn explode(call: &mut Call, numbered: bool) -> Result<Typed> {
    let fields = match call.ty(0) {
        Type::Array(element, nullable) => vec![Field::new("col", (*element).clone(), nullable)],
        Type::Map(..) => entry_at(call, 0)?.into(),
        _ => return Err(call.mismatch(0, "(\"ARRAY\" or \"MAP\")")),
    };
    let position = numbered.then(|| Field::new("pos", Type::Int, false));
    let row = Type::record(position.into_iter().chain(fields));
    call.arrays(Type::array(row.clone(), false), move |args| {
        let mut elements = Elements::of(&args[0])?;
        if numbered {
            elements.columns.insert(0, elements.positions());
        }
        elements.records(&row)
    })
}

fn inline(call: &mut Call) -> Result<Typed> {
    match call.ty(0) {
        Type::Array(element, _) if matches!(*element, Type::Struct(_)) => call.arg(0),
        _ => Err(call.mismatch(0, "\"ARRAY<STRUCT>\"")),
    }
}

/// The values fill the rows in turn, and NULLs fill what is left.
fn stack(call: &mut Call) -> Result<Typed> {
    if call.ty(0) != Type::Int {
        return Err(call.mismatch(0, "\"INT\""));
    }
    let Value::Int(rows @ 1..=MOST_STACKED_ROWS) = call.constant(0)? else {
        let detail = format!("The number of rows must be between 1 and {MOST_STACKED_ROWS}.");
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", &detail));
    };
    let (rows, values) = (rows as usize, &call.args[1..]);
    let width = values.len().div_ceil(rows);
    let column_type = |column: usize| {
        let types = values.iter().skip(column).step_by(width).map(|value| &value.ty);
        let mut types = types.filter(|ty| **ty != Type::Null);
        let first = types.next().unwrap_or(&Type::Null);
        match types.find(|ty| ty.as_nullable() != first.as_nullable()) {
            None => Ok(first.clone()),
            Some(other) => {
                let (first, other) = (first.sql(), other.sql());
                let detail = format!("Column {column} holds both \"{first}\" and \"{other}\".");
                Err(call.type_error("DATATYPE_MISMATCH.STACK_COLUMN_DIFF_TYPES", &detail))
            }
        }
    };
    let types: Vec<_> = (0..width).map(column_type).try_collect()?;
    let cell = |row: usize, column: usize| {
        let value = match values.get(row * width + column) {
            Some(value) if value.ty != Type::Null => value.clone(),
            _ => Typed::literal(Value::Null, types[column].clone())?,
        };
        Ok((value.nullable(true), format!("col{column}")))
    };
    let row = |row| (0..width).map(|column| cell(row, column)).collect::<Result<Vec<_>>>();
    call.invoke("array", (0..rows).map(row).map_ok(record).try_collect()?)
}
