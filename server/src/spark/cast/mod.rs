//! Spark's `CAST`, with ANSI mode on and off, and `TRY_CAST`.
//!
//! `rules` says which casts exist, `scalar` defines each on one value, and `vector` repeats the
//! common ones over whole arrays.

pub mod decimal;
mod legacy;
mod rules;
mod scalar;
mod vector;

use arrow::array::ArrayRef;
use datafusion::logical_expr::{Cast, Expr};
pub use rules::{is_allowed, is_lossless, may_give_null};
use serde::{Deserialize, Serialize};

use super::kernel::Kernel;
use super::origin::{self, Maker};
use super::settings::Settings;
use super::switch::Switch;
use super::text;
use super::typed::Typed;
use super::types::{Field, Type};
use super::value::{Builder, Cursor, Value};
use super::variant::{self, Variant};
use super::zone::Zone;
use crate::error::Result;

/// What becomes of a value that the target type cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// It wraps around, or is NULL.
    Legacy,
    /// It is an error.
    Ansi,
    /// It is NULL.
    Try,
}

impl Mode {
    pub fn of(settings: &Settings) -> Self {
        if settings.ansi { Self::Ansi } else { Self::Legacy }
    }
}

/// Casts an expression, if Spark allows it. The result keeps the name of the input.
pub fn cast(input: Typed, to: &Type, mode: Mode, settings: &Settings) -> Result<Typed> {
    rules::check(&input, to, mode)?;
    let (from, name, zone) = (input.ty.clone(), input.name.clone(), settings.zone);
    let nullable = input.nullable || rules::is_nullable(&from, to, mode);
    let expr = if rules::is_identity(&from, to) {
        input.expr
    } else if settings.switches.has(Switch::BracketedCasts) && rules::prints_nested(&from, to) {
        if *to != Type::String {
            let what = "a cast that makes strings of the nested values inside another";
            settings.switches.refuse(Switch::BracketedCasts, what)?;
        }
        let _origin = origin::begin(|| Maker::Cast(to.clone(), mode), [&input], Some(settings));
        let key = from.clone();
        let body = move |row: &[Value]| Ok(text::bracketed(&row[0], &from, zone)?.into());
        Kernel::strict("bracketed", Type::String, body).keyed(key).call([input]).expr
    } else if let Some(value) = folded(&input, to, mode, settings) {
        Typed::literal(value, to.clone())?.expr
    } else if is_lossless(&from, to) {
        Expr::Cast(Cast::new(Box::new(input.expr), to.arrow()))
    } else {
        let (name, target) = (if mode == Mode::Try { "try_cast" } else { "cast" }, to.clone());
        let key = (from.clone(), mode, zone);
        let _origin = origin::begin(|| Maker::Cast(to.clone(), mode), [&input], Some(settings));
        let body = move |args: &[ArrayRef]| cast_array(&args[0], &from, &target, mode, zone);
        Kernel::arrays(name, to.clone(), body).keyed(key).call([input]).expr
    };
    Ok(Typed::new(expr, to.clone(), nullable).named(name))
}

/// A cast that fails is left for execution, which may never reach it.
fn folded(input: &Typed, to: &Type, mode: Mode, settings: &Settings) -> Option<Value> {
    if input.ty == Type::Null && !matches!(input.expr, Expr::ScalarFunction(_)) {
        return Some(Value::Null);
    }
    let Expr::Literal(scalar, _) = &input.expr else { return None };
    match Value::from_scalar(scalar).ok()? {
        // A constant may also be `today` or `epoch`.
        Value::Str(text) if to.is_datetime() => {
            text::typed_literal(&text, Some(to), settings).ok().map(|(value, _)| value)
        }
        value => cast_value(&value, &input.ty, to, mode, settings.zone).ok(),
    }
}

pub fn cast_array(
    array: &ArrayRef,
    from: &Type,
    to: &Type,
    mode: Mode,
    zone: Zone,
) -> Result<ArrayRef> {
    if rules::is_identity(from, to) {
        return Ok(array.clone());
    }
    if ![from, to].contains(&&Type::Variant)
        && let Some(result) = vector::cast(array, from, to, zone)
    {
        return Ok(result);
    }
    let (cells, mut cell, mut results) = (Cursor::new(&**array), Value::Null, Builder::new(to));
    for row in 0..array.len() {
        cells.read(row, &mut cell)?;
        results.push(cast_value(&cell, from, to, mode, zone)?)?;
    }
    results.finish()
}

pub fn cast_value(value: &Value, from: &Type, to: &Type, mode: Mode, zone: Zone) -> Result<Value> {
    let inner = |value: &Value, from: &Type, to: &Type| cast_value(value, from, to, mode, zone);
    Ok(match (value, from, to) {
        (Value::Null, ..) => Value::Null,
        _ if from == to => value.clone(),
        (_, Type::Variant, _) => variant::cast(Variant::of(value)?, to, mode == Mode::Try, zone)?,
        (.., Type::Variant) => variant::from_value(value, from)?,
        (Value::List(items), Type::Array(from, _), Type::Array(to, _)) => {
            Value::List(items.iter().map(|item| inner(item, from, to)).collect::<Result<_>>()?)
        }
        (Value::Map(entries), Type::Map(from_key, from, _), Type::Map(to_key, to, _)) => {
            let entry = |(k, v): &_| Ok((inner(k, from_key, to_key)?, inner(v, from, to)?));
            let entries: Vec<(Value, Value)> = entries.iter().map(entry).collect::<Result<_>>()?;
            let lost_a_key = entries.iter().any(|(key, _)| key.is_null());
            if lost_a_key { Value::Null } else { Value::Map(entries) }
        }
        (Value::Struct(cells), Type::Struct(from), Type::Struct(to)) => {
            let cell = |(cell, from, to): (_, &Field, &Field)| inner(cell, &from.ty, &to.ty);
            let cells = itertools::izip!(cells, from.iter(), to.iter());
            Value::Struct(cells.map(cell).collect::<Result<_>>()?)
        }
        _ => match mode {
            Mode::Ansi => scalar::cast(value, from, to, zone)?,
            Mode::Try => scalar::cast(value, from, to, zone).unwrap_or_default(),
            Mode::Legacy => legacy::cast(value, from, to, zone)?,
        },
    })
}
