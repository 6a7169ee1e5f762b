//! Lengths, and the functions that cut or pad a value by position. A position counts the
//! characters of a string, and the bytes of a binary value.

use super::cells::{Output, Row, count, text, writer};
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("length len char_length character_length", 1..=1, |call| {
        let unit = Unit::of(call, &[0])?;
        count(call, "length", move |row| Ok(unit.count(row.bytes(0))))
    }),
    Function::scalar("octet_length bit_length", 1..=1, |call| {
        Unit::of(call, &[0])?;
        let factor = if call.name == "bit_length" { 8 } else { 1 };
        count(call, call.name, move |row| Ok(row.bytes(0).len() * factor))
    }),
    Function::scalar("substring substr", 2..=3, substring),
    Function::scalar("left", 2..=2, |call| {
        call.invoke("substring", vec![call.arg(0)?, Typed::literal(1, Type::Int)?, call.arg(1)?])
    }),
    Function::scalar("right", 2..=2, |call| {
        let last = text(call.expect(&[Type::String, Type::Int])?, |row, out| {
            out.push(Unit::Character.cut(row.bytes(0), -row.int(1), row.int(1)))
        });
        Ok(last?.nullable(true))
    }),
    Function::scalar("overlay", 3..=4, overlay),
    Function::scalar("lpad rpad", 2..=3, pad),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Character,
    Byte,
}

impl Unit {
    /// Bytes if all these arguments are binary. Otherwise they are cast to strings.
    pub fn of(call: &mut Call, positions: &[usize]) -> Result<Self> {
        if !positions.is_empty() && positions.iter().all(|at| call.ty(*at) == Type::Binary) {
            return Ok(Self::Byte);
        }
        positions.iter().try_for_each(|at| call.expect_at(*at, &Type::String).map(drop))?;
        Ok(Self::Character)
    }

    pub fn ty(self) -> Type {
        if self == Self::Byte { Type::Binary } else { Type::String }
    }

    #[inline]
    pub fn count(self, value: &[u8]) -> usize {
        match self == Self::Byte || value.is_ascii() {
            true => value.len(),
            false => value.iter().filter(|byte| starts_character(**byte)).count(),
        }
    }

    /// How many bytes the first `units` take.
    #[inline]
    pub fn offset(self, value: &[u8], units: i64) -> usize {
        let units = usize::try_from(units).unwrap_or(0).min(value.len());
        if self == Self::Byte || value[..units].is_ascii() {
            return units;
        }
        let mut starts = (0..value.len()).filter(|at| starts_character(value[*at]));
        starts.nth(units).unwrap_or(value.len())
    }

    /// SQL's `substring`: the first position is 1, and the last is -1.
    #[inline]
    fn cut(self, value: &[u8], position: i64, length: i64) -> &[u8] {
        let start = match position {
            ..0 => self.count(value) as i64 + position,
            _ => (position - 1).max(0),
        };
        let rest = &value[self.offset(value, start)..];
        &rest[..self.offset(rest, length + start.min(0))]
    }
}

fn starts_character(byte: u8) -> bool {
    byte & 0xC0 != 0x80
}

fn substring(call: &mut Call) -> Result<Typed> {
    let unit = Unit::of(call.default(2, i32::MAX, Type::Int)?, &[0])?;
    let body =
        move |row: &Row, out: &mut Output| out.push(unit.cut(row.bytes(0), row.int(1), row.int(2)));
    Ok(call.expect(&[unit.ty(), Type::Int])?.run(writer("substring", unit.ty(), true, body)))
}

fn overlay(call: &mut Call) -> Result<Typed> {
    let unit = Unit::of(call.default(3, -1, Type::Int)?, &[0, 1])?;
    call.expect(&[unit.ty(), unit.ty(), Type::Int])?;
    Ok(call.run(writer(call.name, unit.ty(), true, move |row, out| {
        let (value, patch, position) = (row.bytes(0), row.bytes(1), row.int(2));
        let covered = if row.int(3) < 0 { unit.count(patch) as i64 } else { row.int(3) };
        out.push(unit.cut(value, 1, position - 1))?;
        out.push(patch)?;
        out.push(unit.cut(value, position + covered, i32::MAX.into()))
    })))
}

fn pad(call: &mut Call) -> Result<Typed> {
    match call.ty(0) {
        Type::Binary => call.default(2, vec![0_u8], Type::Binary)?,
        _ => call.default(2, " ", Type::String)?,
    };
    let (unit, on_left) = (Unit::of(call, &[0, 2])?, call.name == "lpad");
    call.expect_at(1, &Type::Int)?;
    Ok(call.run(writer(call.name, unit.ty(), true, move |row, out| {
        let (value, filler) = (unit.cut(row.bytes(0), 1, row.int(1)), row.bytes(2));
        let missing = usize::try_from(row.int(1)).unwrap_or(0).saturating_sub(unit.count(value));
        let period = unit.count(filler).max(1);
        out.push(if on_left { &[] } else { value })?;
        out.repeat(filler, missing / period)?;
        out.push(unit.cut(filler, 1, (missing % period) as i64))?;
        out.push(if on_left { value } else { &[] })
    })))
}
