//! Making arrays longer. The result's size is known, and checked, before it is built.

use arrow::array::{ArrayRef, AsArray, UInt32Array, new_null_array};
use arrow::compute::{concat, take};
use arrow::datatypes::Int32Type;
use itertools::Itertools;

use super::elements::{Elements, any_null};
use super::search::index_of_zero;
use super::{array_and_element, int_at};
use crate::batch::{room, size};
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("array_repeat", 2..=2, repeat),
    Function::scalar("array_append", 2..=2, |call| insert_at_end(call, -1)),
    Function::scalar("array_prepend", 2..=2, |call| insert_at_end(call, 1)),
    Function::scalar("array_insert", 3..=3, |call| {
        int_at(call, 1)?;
        if call.settings.switches.has(Switch::InsertBeforeIndex) {
            call.named(call.column_name());
            let (index, zero) = (call.arg(1)?, Typed::literal(0, Type::Int)?);
            let from_end = call.invoke("<", vec![index.clone(), zero])?;
            let before = call.invoke("-", vec![index.clone(), Typed::literal(1, Type::Int)?])?;
            call.args[1] = call.invoke("if", vec![from_end, before, index])?;
        }
        let (element, _) = array_and_element(call, 2)?;
        let nullable = call.arg(0)?.nullable || call.arg(1)?.nullable;
        Ok(call.arrays(Type::array(element, true), insert)?.nullable(nullable))
    }),
];

fn repeat(call: &mut Call) -> Result<Typed> {
    let ty = Type::array(call.ty(0), call.arg(0)?.nullable);
    int_at(call, 1)?;
    let repeated = call.arrays(ty, |args| {
        let counts = args[1].as_primitive::<Int32Type>().iter();
        let lengths = counts.map(|count| count.unwrap_or(0).max(0) as usize).collect();
        let result = Elements::sized(lengths, args[1].logical_nulls())?;
        let bytes = |(row, count): (usize, usize)| size::of_range(&args[0], row..row + 1) * count;
        room::check(result.offsets.lengths().enumerate().map(bytes).sum())?;
        result.list(take(&args[0], &result.rows(), None)?)
    });
    Ok(repeated?.nullable(call.arg(1)?.nullable))
}

fn insert_at_end(call: &mut Call, index: i32) -> Result<Typed> {
    array_and_element(call, 1)?;
    call.invoke("array_insert", vec![call.arg(0)?, Typed::literal(index, Type::Int)?, call.arg(1)?])
}

/// The new element has the index in the result. One beyond either end pads with NULLs.
fn insert(args: &[ArrayRef]) -> Result<ArrayRef> {
    let (old, indexes) = (Elements::of(&args[0])?, args[1].as_primitive::<Int32Type>());
    let index = |row| indexes.values()[row];
    let old = Elements { nulls: any_null(&[&args[0], &args[1]]), ..old };
    let length = |(row, length): (usize, usize)| match index(row) {
        _ if old.is_null(row) => Ok(0),
        0 => Err(index_of_zero()),
        index => Ok((length + 1).max(index.unsigned_abs() as usize)),
    };
    let lengths = old.offsets.lengths().enumerate().map(length).try_collect()?;
    let new = Elements::sized(lengths, old.nulls.clone())?;
    // A NULL takes room too, which for a struct is that of all its fields.
    let padding = size::of(&new_null_array(args[2].data_type(), 1));
    room::check(padding * new.offsets.lengths().sum::<usize>())?;
    let rows = old.spans().zip(new.offsets.lengths()).enumerate();
    let sources = rows.flat_map(|(row, (span, length))| {
        let (from_end, distance) = (index(row) < 0, index(row).unsigned_abs() as usize);
        let inserted = old.columns[0].len() + row;
        (0..length).map(move |place| {
            let place = if from_end { length - 1 - place } else { place };
            let old_place = place - usize::from(place >= distance);
            let source = match from_end {
                _ if place + 1 == distance => Some(inserted),
                true => span.clone().nth_back(old_place),
                false => span.clone().nth(old_place),
            };
            source.map(|source| source as u32)
        })
    });
    let values = concat(&[&old.columns[0], &args[2]])?;
    new.list(take(&values, &sources.collect::<UInt32Array>(), None)?)
}
