//! The cells of a record to values of a schema. A cell that does not fit is NULL and makes its
//! record malformed, and so does a wrong number of cells.

use std::str::FromStr;

use super::{Cells, Dialect};
use crate::error::Result;
use crate::spark::record::{excerpt, parse_decimal};
use crate::spark::text::number::parse_float;
use crate::spark::types::{Field, Type};
use crate::spark::value::{Builder, Value};

/// Some columns of a schema, prepared for many records.
pub struct Converter {
    /// For each, the position of its cell and its field. The corrupt-record column has no cell.
    columns: Vec<(Option<usize>, Field)>,
    /// How many cells a record must have.
    width: Option<usize>,
}

impl Converter {
    /// With `prunes`, the cells are counted only if all are read, as in Spark.
    pub fn new(fields: &[Field], wanted: &[usize], prunes: bool, how: &Dialect) -> Result<Self> {
        let corrupt = how.malformed.position(fields)?;
        let cell = |at: usize| match corrupt {
            Some(corrupt) if corrupt <= at => (corrupt < at).then(|| at - 1),
            _ => Some(at),
        };
        let columns = wanted.iter().filter_map(|at| Some((cell(*at), fields.get(*at)?.clone())));
        let columns: Vec<_> = columns.collect();
        let width = fields.len() - usize::from(corrupt.is_some());
        let reads_all = columns.iter().filter(|(cell, _)| cell.is_some()).count() == width;
        Ok(Self { columns, width: (reads_all || !prunes).then_some(width) })
    }

    /// Adds a record that is not malformed to the columns. For any other it stops, and says so.
    pub fn append(&self, cells: &Cells, how: &Dialect, columns: &mut [Builder]) -> bool {
        let add = |((cell, field), column): (&(Option<usize>, Field), &mut Builder)| {
            let Some(text) = cell.and_then(|at| how.cell(cells, at)) else {
                column.push_null();
                return true;
            };
            column.push_str(text)
                || how.value(text, &field.ty).is_some_and(|value| column.push(value).is_ok())
        };
        self.width.is_none_or(|width| width == cells.count())
            && self.columns.iter().zip(columns).all(add)
    }

    /// Fills `row`, and says whether it is to be kept.
    pub fn convert(
        &self,
        record: &str,
        cells: &Cells,
        how: &Dialect,
        row: &mut Vec<Value>,
    ) -> Result<bool> {
        let count = cells.count();
        let uneven = self.width.filter(|width| *width != count);
        let mut fault = uneven.map(|width| format!("it has {count} cells for {width} columns"));
        row.clear();
        row.extend(self.columns.iter().map(|(cell, Field { name, ty, .. })| {
            let Some(text) = cell.and_then(|at| how.cell(cells, at)) else { return Value::Null };
            how.value(text, ty).unwrap_or_else(|| {
                let cause =
                    || format!("{:?} in `{name}` is not of type {}", excerpt(text), ty.sql());
                fault = how.temporal.dispute(text, ty).or(fault.take()).or_else(|| Some(cause()));
                Value::Null
            })
        }));
        let Some(cause) = fault else { return Ok(true) };
        let corrupt = self.columns.iter().position(|(cell, _)| cell.is_none());
        how.malformed.mode.keeps(record, &cause, corrupt.map(|at| &mut row[at]))
    }
}

impl Dialect {
    #[inline]
    pub(super) fn value(&self, text: &str, ty: &Type) -> Option<Value> {
        Some(match ty {
            Type::String => text.into(),
            Type::Binary => text.as_bytes().to_vec().into(),
            Type::Boolean if text.eq_ignore_ascii_case("true") => true.into(),
            Type::Boolean => text.eq_ignore_ascii_case("false").then_some(false)?.into(),
            Type::Byte => Value::Int(text.parse::<i8>().ok()?.into()),
            Type::Short => Value::Int(text.parse::<i16>().ok()?.into()),
            Type::Int => text.parse::<i32>().ok()?.into(),
            Type::Long => text.parse::<i64>().ok()?.into(),
            Type::Float => self.float::<f32>(text)?.into(),
            Type::Double => self.float::<f64>(text)?.into(),
            Type::Decimal(precision, scale) => parse_decimal(text, *precision, *scale)?,
            Type::Null => Value::Null,
            _ => self.temporal.parse(text, ty)?,
        })
    }

    /// Unlike `CAST`, it knows the words for what is not finite only as Java spells them.
    fn float<F: FromStr + Into<f64>>(&self, text: &str) -> Option<f64> {
        if let Some((_, value)) = self.non_numbers.iter().find(|(word, _)| word == text) {
            return Some(*value);
        }
        let is_java = text.bytes().any(|byte| byte.is_ascii_digit())
            || matches!(text.trim().trim_start_matches(['+', '-']), "NaN" | "Infinity");
        parse_float::<F>(text).filter(|_| is_java).map(Into::into)
    }
}
