//! The functions that look for one string in another.

use super::cells::{count, text};
use super::slice::Unit;
use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("instr", 2..=2, |call| {
        count(call.expect(&[Type::String])?, "instr", |row| {
            Ok(position(row.bytes(0), row.bytes(1), 1))
        })
    }),
    Function::scalar("locate position", 2..=3, locate),
    Function::scalar("find_in_set", 2..=2, |call| {
        count(call.expect(&[Type::String])?, "find_in_set", |row| {
            Ok(row.str(1).split(',').position(|item| item == row.str(0)).map_or(0, |at| at + 1))
        })
    }),
    Function::scalar("substring_index", 3..=3, |call| {
        text(call.expect(&[Type::String, Type::String, Type::Int])?, |row, out| {
            out.push(up_to_delimiter(row.bytes(0), row.bytes(1), row.int(2)))
        })
    }),
    Function::scalar("split_part", 3..=3, split_part),
];

/// Where the needle first occurs. On short values this beats a searcher that needs setting up.
#[inline]
pub fn find(value: &[u8], needle: &[u8]) -> Option<usize> {
    match needle.first() {
        Some(first) if value.len() < 256 => {
            memchr::memchr_iter(*first, value).find(|at| value[*at..].starts_with(needle))
        }
        _ => memchr::memmem::find(value, needle),
    }
}

/// Counts characters from 1, and gives 0 for no match.
fn position(value: &[u8], needle: &[u8], from: i64) -> usize {
    if from < 1 || needle.is_empty() {
        return usize::from(from >= 1);
    }
    let start = Unit::Character.offset(value, from - 1);
    find(&value[start..], needle).map_or(0, |at| Unit::Character.count(&value[..start + at]) + 1)
}

fn locate(call: &mut Call) -> Result<Typed> {
    call.default(2, 1, Type::Int)?.expect(&[Type::String, Type::String, Type::Int])?;
    let nullable = call.arg(0)?.nullable || call.arg(1)?.nullable;
    let found = count(call, "locate", |row| Ok(position(row.bytes(1), row.bytes(0), row.int(2))))?;
    if !call.arg(2)?.nullable {
        return Ok(found);
    }
    let no_start = call.invoke("isnull", vec![call.arg(2)?])?;
    Ok(call.invoke("if", vec![no_start, Typed::literal(0, Type::Int)?, found])?.nullable(nullable))
}

/// Occurrences may overlap. A negative count starts from the end.
fn up_to_delimiter<'a>(value: &'a [u8], delimiter: &[u8], count: i64) -> &'a [u8] {
    if count == 0 || delimiter.is_empty() {
        return &[];
    }
    let mut places = (0..value.len()).filter(|at| value[*at..].starts_with(delimiter));
    let skipped = count.unsigned_abs() as usize - 1;
    match count > 0 {
        true => places.nth(skipped).map_or(value, |at| &value[..at]),
        false => places.nth_back(skipped).map_or(value, |at| &value[at + delimiter.len()..]),
    }
}

fn split_part(call: &mut Call) -> Result<Typed> {
    let part = text(call.expect(&[Type::String, Type::String, Type::Int])?, |row, out| {
        let (value, delimiter) = (row.str(0), row.str(1));
        let index = match row.int(2) {
            0 => {
                let message = "The index 0 is invalid. The first part is 1, and the last is -1.";
                return Err(Error::runtime("INVALID_INDEX_OF_ZERO", message));
            }
            number if delimiter.is_empty() => {
                return out.push(if number.abs() == 1 { value } else { "" });
            }
            number @ 1.. => number - 1,
            number => value.split(delimiter).count() as i64 + number,
        };
        let part = usize::try_from(index).ok().and_then(|index| value.split(delimiter).nth(index));
        out.push(part.unwrap_or_default())
    });
    Ok(part?.nullable(true))
}
