//! The type that fits what variants hold. An object's is a struct with its fields in order.

use itertools::{EitherOrBoth, Itertools};

use super::{Content, Variant};
use crate::error::Result;
use crate::spark::record::wider_number;
use crate::spark::types::{Field, Type};

#[recursive::recursive]
pub fn schema_of(variant: Variant) -> Result<Type> {
    Ok(match variant.content()? {
        Content::Scalar(_, ty) => ty,
        Content::Array(items) => {
            let types = items.into_iter().map(schema_of);
            Type::array({ types }.fold_ok(Type::Null, |all, own| merge(&all, &own))?, true)
        }
        Content::Object(members) => {
            let field = |(name, it): (&str, Variant)| Ok(Field::new(name, schema_of(it)?, true));
            let members = members.into_iter().sorted_by_key(|member| member.0);
            Type::Struct(members.map(field).collect::<Result<_>>()?)
        }
    })
}

#[recursive::recursive]
pub fn merge(a: &Type, b: &Type) -> Type {
    match (a, b) {
        (Type::Null, other) | (other, Type::Null) => other.clone(),
        (Type::Array(a, _), Type::Array(b, _)) => Type::array(merge(a, b), true),
        (Type::Struct(a), Type::Struct(b)) => {
            Type::record(a.iter().merge_join_by(b.iter(), |a, b| a.name.cmp(&b.name)).map(|pair| {
                match pair {
                    EitherOrBoth::Both(a, b) => Field::new(&a.name, merge(&a.ty, &b.ty), true),
                    EitherOrBoth::Left(only) | EitherOrBoth::Right(only) => only.clone(),
                }
            }))
        }
        _ if a == b => a.clone(),
        (Type::Long, Type::Float) | (Type::Float, Type::Long) => Type::Float,
        _ if a.is_floating() && b.is_numeric() || a.is_numeric() && b.is_floating() => Type::Double,
        _ if a.is_numeric() && b.is_numeric() => wider_number(a, b),
        (Type::Date, Type::TimestampNtz) | (Type::TimestampNtz, Type::Date) => Type::TimestampNtz,
        _ if a.is_datetime() && b.is_datetime() => Type::Timestamp,
        _ => Type::Variant,
    }
}

#[recursive::recursive]
pub fn spelled(ty: &Type) -> String {
    match ty {
        Type::Array(element, _) => format!("ARRAY<{}>", spelled(element)),
        Type::Struct(fields) => {
            let field = |field: &Field| format!("{}: {}", field.quoted_name(), spelled(&field.ty));
            format!("OBJECT<{}>", fields.iter().map(field).join(", "))
        }
        other => other.sql(),
    }
}
