//! Which casts Spark allows, and what is known of a cast from its types alone.

use super::Mode;
use super::decimal::shape;
use crate::error::{Error, Result};
use crate::spark::typed::Typed;
use crate::spark::types::Type::{self, *};
use crate::spark::variant;

pub fn check(input: &Typed, to: &Type, mode: Mode) -> Result<()> {
    let from = &input.ty;
    if is_allowed(from, to, mode) {
        return Ok(());
    }
    let (condition, advice) = match (from, to) {
        (_, Date) if from.is_numeric() && mode != Mode::Legacy => {
            ("DATATYPE_MISMATCH.CAST_WITH_FUNC_SUGGESTION", " Use `date_from_unix_date` instead.")
        }
        (Date, _) if to.is_numeric() => {
            ("DATATYPE_MISMATCH.CAST_WITH_FUNC_SUGGESTION", " Use `unix_date` instead.")
        }
        _ if mode == Mode::Ansi && is_allowed(from, to, Mode::Legacy) => (
            "DATATYPE_MISMATCH.CAST_WITH_CONF_SUGGESTION",
            " It is allowed when \"spark.sql.ansi.enabled\" is \"false\".",
        ),
        _ => ("DATATYPE_MISMATCH.CAST_WITHOUT_SUGGESTION", ""),
    };
    let (name, from, to) = (&input.name, from.sql(), to.sql());
    let message = format!(
        "Cannot resolve \"CAST({name} AS {to})\" due to data type mismatch: cannot cast \
         \"{from}\" to \"{to}\".{advice}"
    );
    Err(Error::analysis(condition, message))
}

pub fn is_allowed(from: &Type, to: &Type, mode: Mode) -> bool {
    let legacy = mode == Mode::Legacy;
    let nested = |from: &Type, from_null: bool, to: &Type, to_null: bool| {
        let gives_null = from_null || (mode != Mode::Ansi && may_give_null(from, to));
        is_allowed(from, to, mode) && (to_null || !gives_null)
    };
    match (from, to) {
        _ if from == to => true,
        (Null, _) | (_, String) => true,
        (Variant, _) => variant::holds(to),
        // Only `to_variant_object` makes objects, since they lose the order of their fields.
        (_, Variant) => {
            variant::holds(from) && !from.contains(&|ty| matches!(ty, Map(..) | Struct(_)))
        }
        (Array(from, a), Array(to, b)) => nested(from, *a, to, *b),
        (Map(from_key, from, a), Map(to_key, to, b)) => {
            nested(from_key, false, to_key, mode == Mode::Try) && nested(from, *a, to, *b)
        }
        (Struct(from), Struct(to)) => {
            let mut pairs = from.iter().zip(to.iter());
            from.len() == to.len()
                && pairs.all(|(a, b)| nested(&a.ty, a.nullable, &b.ty, b.nullable))
        }
        (String, _) => !to.is_nested() && *to != Null,
        (_, Binary) => legacy && from.is_integral(),
        (Date | Timestamp, Boolean) | (Boolean, Timestamp) => legacy,
        (Date | Timestamp | TimestampNtz, Date | Timestamp | TimestampNtz) => true,
        (YearMonth(..), YearMonth(..)) | (DayTime(..), DayTime(..)) | (Time(_), Time(_)) => true,
        (YearMonth(..) | DayTime(..) | Time(_), _) => shape(to).is_some(),
        (_, YearMonth(..) | DayTime(..)) => shape(from).is_some(),
        (_, Boolean | Timestamp) => from.is_numeric(),
        (Date, _) => legacy && to.is_numeric(),
        (Boolean | Timestamp, _) => to.is_numeric(),
        _ => from.is_numeric() && to.is_numeric(),
    }
}

/// Whether the arrays of one type serve unchanged as the other's.
pub fn is_identity(from: &Type, to: &Type) -> bool {
    match (from, to) {
        (Array(from, _), Array(to, _)) => is_identity(from, to),
        (Map(from_key, from, _), Map(to_key, to, _)) => {
            is_identity(from_key, to_key) && is_identity(from, to)
        }
        (Struct(from), Struct(to)) => {
            let mut pairs = from.iter().zip(to.iter());
            from.len() == to.len()
                && pairs.all(|(a, b)| a.name == b.name && is_identity(&a.ty, &b.ty))
        }
        (YearMonth(_, a), YearMonth(_, b))
        | (DayTime(_, a), DayTime(_, b))
        | (Time(a), Time(b)) => a <= b,
        _ => from == to,
    }
}

/// Whether the cast makes a string of an array, a map or a struct, at any depth.
pub fn prints_nested(from: &Type, to: &Type) -> bool {
    match (from, to) {
        (Array(from, _), Array(to, _)) => prints_nested(from, to),
        (Map(from_key, from, _), Map(to_key, to, _)) => {
            prints_nested(from_key, to_key) || prints_nested(from, to)
        }
        (Struct(from), Struct(to)) => {
            from.iter().zip(to.iter()).any(|(a, b)| prints_nested(&a.ty, &b.ty))
        }
        _ => from.is_nested() && *to == String,
    }
}

/// Whether every number of one type is exactly a number of the other.
pub fn is_lossless(from: &Type, to: &Type) -> bool {
    match (from, to) {
        (Byte | Short | Int | Float, Double) => true,
        (Decimal(..), _) if to.is_integral() => false,
        _ => shape(from)
            .zip(shape(to))
            .is_some_and(|((p, s), (precision, scale))| scale >= s && precision - scale >= p - s),
    }
}

/// Whether Spark's schemas say that this cast can turn a value into NULL.
pub fn may_give_null(from: &Type, to: &Type) -> bool {
    match (from, to) {
        _ if from == to => false,
        (Variant, _) => true,
        (_, Variant) => false,
        (Null, _) | (String, Binary) | (_, String) | (Timestamp, Date) | (Date, Timestamp) => false,
        (String | Date, _) | (_, Date | Interval) | (Float | Double, Timestamp) => true,
        (Timestamp, Byte | Short | Int) | (Time(_), Byte | Short) => true,
        (Boolean, Decimal(precision, scale)) => precision == scale,
        (Decimal(p, s), Decimal(precision, scale)) if precision - scale > p - s => false,
        (_, Decimal(..)) => !is_lossless(from, to),
        (Float | Double | Decimal(..), _) => to.is_integral(),
        _ => false,
    }
}

pub fn is_nullable(from: &Type, to: &Type, mode: Mode) -> bool {
    if mode != Mode::Try {
        return may_give_null(from, to);
    }
    let widens = is_identity(from, to) || is_lossless(from, to);
    let to_float = from.is_integral() && to.is_floating();
    let to_timestamp = from.is_datetime() && matches!(to, Timestamp | TimestampNtz);
    !(widens || to_float || to_timestamp || (*to == String && !from.is_nested()))
}
