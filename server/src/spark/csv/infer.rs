//! The types that fit all the CSV records seen so far.

use super::{Cells, Dialect};
use crate::spark::record::{decimal_type, wider_number};
use crate::spark::types::{Field, Type};

impl Dialect {
    /// Widens each column's type, which starts as `Type::Null`, to fit its cell.
    pub fn observe(&self, types: &mut [Type], cells: &Cells) {
        let unsettled = types.iter_mut().enumerate().filter(|(_, ty)| !matches!(ty, Type::String));
        for (index, ty) in unsettled {
            let Some(text) = self.cell(cells, index) else { continue };
            let fits = match ty {
                Type::Int | Type::Long | Type::Double => self.value(text, ty).is_some(),
                Type::Date => self.temporal.is_date(text),
                _ => false,
            };
            if !fits && !text.is_empty() {
                *ty = self.wider(ty, &self.first_fit(text, ty));
            }
        }
    }

    /// Spark tries the types in one order, and starts from the type that the column has so far.
    fn first_fit(&self, text: &str, so_far: &Type) -> Type {
        let fits = |ty: Type| self.value(text, &ty).map(|_| ty);
        let attempts: [&dyn Fn() -> Option<Type>; 7] = [
            &|| fits(Type::Int),
            &|| fits(Type::Long),
            &|| decimal_type(text).filter(|ty| matches!(ty, Type::Decimal(_, 0))),
            &|| fits(Type::Double),
            &|| (self.prefer_date && self.temporal.is_date(text)).then_some(Type::Date),
            &|| self.temporal.timestamp_type(text),
            &|| fits(Type::Boolean),
        ];
        let first = match so_far {
            Type::Null | Type::Int => 0,
            Type::Long => 1,
            Type::Decimal(..) => 2,
            Type::Double => 3,
            Type::Date => 4,
            Type::Timestamp | Type::TimestampNtz => 5,
            _ => 6,
        };
        attempts[first..].iter().find_map(|attempt| attempt()).unwrap_or(Type::String)
    }

    pub fn wider(&self, a: &Type, b: &Type) -> Type {
        match (a, b) {
            (Type::Null, other) | (other, Type::Null) => other.clone(),
            _ if a == b => a.clone(),
            _ if a.is_numeric() && b.is_numeric() => wider_number(a, b),
            (Type::Date, other) | (other, Type::Date) => {
                let mixes = other.is_datetime() && self.temporal.dates_are_timestamps();
                if mixes { other.clone() } else { Type::String }
            }
            _ if a.is_datetime() && b.is_datetime() => Type::Timestamp,
            _ => Type::String,
        }
    }
}

/// Columns of these types. One that has no name is named for its position.
pub fn inferred_fields(names: &[Option<String>], types: Vec<Type>) -> Vec<Field> {
    let field = |(at, ty): (usize, Type)| {
        let name = names.get(at).cloned().flatten().unwrap_or_else(|| format!("_c{at}"));
        Field::new(name, if ty == Type::Null { Type::String } else { ty }, true)
    };
    types.into_iter().enumerate().map(field).collect()
}
