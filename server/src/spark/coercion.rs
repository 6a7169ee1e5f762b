//! The types that Spark converts to without being asked: the common type of several values, and
//! what an argument may be turned into. The rules differ with ANSI mode, most of all for strings.

use datafusion::logical_expr::Expr;

use super::cast::{self, Mode, decimal};
use super::settings::Settings;
use super::switch::Switch;
use super::typed::Typed;
use super::types::Type::{self, *};
use super::types::{Field, MAX_PRECISION};
use super::value::Value;
use super::zone::Zone;
use crate::error::Result;

/// The type that holds the values of both, as in a union or the branches of a `CASE`.
pub fn wider(a: &Type, b: &Type, settings: &Settings) -> Option<Type> {
    let nested = |a: &Type, b: &Type, nullable: bool| {
        let ty = wider(a, b, settings)?;
        let nullable = nullable || cast::may_give_null(a, &ty) || cast::may_give_null(b, &ty);
        Some((ty, nullable))
    };
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (String, other) | (other, String) => beside_string(other, settings)?,
        _ if a.is_numeric() && b.is_numeric() => wider_number(a, b, settings),
        (Timestamp, other) | (other, Timestamp) if other.is_datetime() => Timestamp,
        (Date, TimestampNtz) | (TimestampNtz, Date) => TimestampNtz,
        (Time(a), Time(b)) => Time(*a.max(b)),
        (YearMonth(a, b), YearMonth(c, d)) => YearMonth(*a.min(c), *b.max(d)),
        (DayTime(a, b), DayTime(c, d)) => DayTime(*a.min(c), *b.max(d)),
        (Array(a, a_null), Array(b, b_null)) => {
            let (element, nullable) = nested(a, b, a_null | b_null)?;
            Type::array(element, nullable)
        }
        (Map(a_key, a, a_null), Map(b_key, b, b_null)) => {
            let (key, false) = nested(a_key, b_key, false)? else { return None };
            let (value, nullable) = nested(a, b, a_null | b_null)?;
            Type::map(key, value, nullable)
        }
        (Struct(a), Struct(b)) if a.len() == b.len() => {
            let field = |(a, b): (&Field, &Field)| {
                let (ty, nullable) = nested(&a.ty, &b.ty, a.nullable | b.nullable)?;
                settings.same_name(&a.name, &b.name).then(|| Field::new(&a.name, ty, nullable))
            };
            Struct(a.iter().zip(b.iter()).map(field).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

/// The type that holds the values of all; [`Type::Null`] when there are none.
pub fn widest<'a>(types: impl IntoIterator<Item = &'a Type>, settings: &Settings) -> Option<Type> {
    let mut types: Vec<_> = types.into_iter().collect();
    if !settings.ansi {
        // A string is common to types that have nothing else in common, so it goes first.
        types.sort_by_key(|ty| !ty.contains(&|ty| *ty == String) || matches!(ty, Struct(_)));
    }
    types.into_iter().try_fold(Null, |common, ty| wider(&common, ty, settings))
}

fn beside_string(other: &Type, settings: &Settings) -> Option<Type> {
    match other {
        _ if other.is_nested() || *other == Interval => None,
        Boolean | Binary if !settings.ansi => None,
        _ if !settings.ansi => Some(String),
        _ if other.is_integral() => Some(Long),
        _ if other.is_numeric() => Some(Double),
        _ => (!other.is_interval()).then(|| other.clone()),
    }
}

fn wider_number(a: &Type, b: &Type, settings: &Settings) -> Type {
    match (decimal::shape(a), decimal::shape(b)) {
        (Some(x), Some(y)) if a.is_integral() && b.is_integral() => {
            if x < y { b } else { a }.clone()
        }
        (Some((a_precision, a_scale)), Some((b_precision, b_scale))) => {
            let whole = (a_precision - a_scale).max(b_precision - b_scale);
            if settings.switches.has(Switch::FractionKept) {
                let scale = a_scale.max(b_scale);
                return Decimal((whole + scale).min(MAX_PRECISION), scale);
            }
            let scale = a_scale.max(b_scale).min(MAX_PRECISION - whole);
            Decimal(whole + scale, scale)
        }
        _ if !settings.ansi && [a, b].iter().all(|ty| ty.is_integral() || **ty == Float) => Float,
        _ => Double,
    }
}

/// Whether an argument of one type may be cast to the type that a function expects.
pub fn implicit(from: &Type, to: &Type, settings: &Settings) -> bool {
    let inner = |from: &Type, to: &Type| implicit(from, to, settings);
    match (from, to) {
        _ if from == to => true,
        (Null, _) => true,
        (Array(from, _), Array(to, _)) => inner(from, to),
        (Map(from_key, from, _), Map(to_key, to, _)) => inner(from_key, to_key) && inner(from, to),
        (Struct(from), Struct(to)) => {
            from.len() == to.len() && from.iter().zip(to.iter()).all(|(a, b)| inner(&a.ty, &b.ty))
        }
        _ if from.is_nested() || to.is_nested() || *to == Null => false,
        (Variant, String) => true,
        (Interval | Variant, _) | (_, Interval | Variant) => false,
        (String, Boolean | YearMonth(..) | DayTime(..)) => settings.ansi,
        (String, _) | (_, String) => true,
        (YearMonth(..), YearMonth(..)) | (DayTime(..), DayTime(..)) | (Time(_), Time(_)) => true,
        _ => (from.is_numeric() && to.is_numeric()) || (from.is_datetime() && to.is_datetime()),
    }
}

/// Both sides of a comparison in one type, or `None` when they cannot be compared.
pub fn comparable(a: Typed, b: Typed, settings: &Settings) -> Result<Option<(Typed, Typed)>> {
    let common = match (&a.ty, &b.ty) {
        (String, Decimal(..)) | (Decimal(..), String) => Some(Double),
        (String, Date | Timestamp) | (Date | Timestamp, String)
            if !settings.ansi && settings.switches.has(Switch::DatesComparedAsText) =>
        {
            Some(String)
        }
        (String, other) | (other, String) if !settings.ansi && *other != Null => {
            (!other.is_nested() && !matches!(other, YearMonth(..) | DayTime(..) | Variant))
                .then(|| other.clone())
        }
        (a, b) => wider(a, &with_names_of(b, a), settings),
    };
    let Some(common) = common else { return Ok(None) };
    let widen = |side: &Typed| cast::cast(side.clone(), &common, Mode::of(settings), settings);
    let (wide_a, wide_b) = (widen(&a)?, widen(&b)?);
    Ok(Some(if let Some(literal) = narrowed(&wide_b, &a.ty, settings) {
        (a, literal)
    } else if let Some(literal) = narrowed(&wide_a, &b.ty, settings) {
        (literal, b)
    } else {
        (wide_a, wide_b)
    }))
}

/// Structs are compared by position, whatever their fields are called.
pub fn with_names_of(ty: &Type, model: &Type) -> Type {
    match (ty, model) {
        (Array(element, nullable), Array(model, _)) => {
            Type::array(with_names_of(element, model), *nullable)
        }
        (Struct(fields), Struct(models)) if fields.len() == models.len() => {
            Type::record(fields.iter().zip(models.iter()).map(|(field, model)| {
                Field::new(&model.name, with_names_of(&field.ty, &model.ty), field.nullable)
            }))
        }
        _ => ty.clone(),
    }
}

/// The literal in the narrower type of the column that it is compared with, where that changes no
/// answer. The column then needs no cast, so an index on it can serve.
pub fn narrowed(literal: &Typed, column: &Type, settings: &Settings) -> Option<Typed> {
    let Expr::Literal(scalar, _) = &literal.expr else { return None };
    let (value, common, zone) = (Value::from_scalar(scalar).ok()?, &literal.ty, settings.zone);
    let narrow = cast::cast_value(&value, common, column, Mode::Ansi, zone).ok()?;
    let distinct_values_stay_distinct = match (&narrow, column, common) {
        _ if column == common => return None,
        _ if cast::is_lossless(column, common) => true,
        // A double tells apart all numbers of 15 digits.
        (Value::Int(n), Long, Double) => decimal::fit((*n).into(), 15).is_some(),
        (Value::Decimal(n), _, Double) => decimal::fit(*n, 15).is_some(),
        (_, Date, TimestampNtz) => true,
        (_, Date | TimestampNtz, Timestamp) => matches!(zone, Zone::Fixed(_)),
        _ => false,
    };
    let exact = distinct_values_stay_distinct
        && cast::cast_value(&narrow, column, common, Mode::Ansi, zone).ok()? == value;
    let narrow = exact.then(|| Typed::literal(narrow, column.clone()))?.ok()?;
    Some(narrow.named(&literal.name).nullable(literal.nullable))
}
