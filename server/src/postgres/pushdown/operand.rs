//! The two sides of a comparison: a column with the SQL for the value that Spark sees, and a constant.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use crate::postgres::catalog::{Column, Kind, Relation};
use crate::postgres::codec::{DATE_RANGE, Encoding, TIMESTAMP_RANGE};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::types::Type;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Constant<'a> {
    Null,
    Bool(bool),
    /// Unscaled digits and a scale; an integer has none.
    Exact(i128, u8),
    Float4(f32),
    Float8(f64),
    Text(&'a str),
    Bytes(&'a [u8]),
    Date(i32),
    Timestamp(i64),
}

impl<'a> Constant<'a> {
    pub fn of(expr: &'a Expr) -> Option<Self> {
        use ScalarValue as S;
        let Expr::Literal(scalar, _) = expr else { return None };
        Some(match scalar {
            _ if scalar.is_null() => Self::Null,
            S::Boolean(Some(v)) => Self::Bool(*v),
            S::Int8(Some(v)) => Self::Exact((*v).into(), 0),
            S::Int16(Some(v)) => Self::Exact((*v).into(), 0),
            S::Int32(Some(v)) => Self::Exact((*v).into(), 0),
            S::Int64(Some(v)) => Self::Exact((*v).into(), 0),
            S::Decimal128(Some(v), _, scale) => Self::Exact(*v, u8::try_from(*scale).ok()?),
            S::Float32(Some(v)) => Self::Float4(*v),
            S::Float64(Some(v)) => Self::Float8(*v),
            S::Utf8(Some(v)) => Self::Text(v),
            S::Binary(Some(v)) => Self::Bytes(v),
            S::Date32(Some(v)) => Self::Date(*v),
            S::TimestampMicrosecond(Some(v), _) => Self::Timestamp(*v),
            _ => return None,
        })
    }
}

/// How a column's stored values relate to those that Spark sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// They are the same, and compare the same.
    Plain,
    /// A `numeric` that is rounded to this scale.
    Rounded(u8),
    /// The infinities are read as finite values.
    Date,
    Timestamp {
        zoned: bool,
    },
    /// Spark sees a string, and compares its UTF-8 bytes.
    Text,
}

pub struct Operand<'a> {
    pub column: &'a Column,
    pub form: Form,
    /// Whether Spark compares it as a DOUBLE.
    widened: bool,
    /// Whether the database stores text as UTF-8.
    pub utf8: bool,
}

pub fn column<'a>(expr: &Expr, relation: &'a Relation) -> Option<&'a Column> {
    let Expr::Column(column) = expr else { return None };
    relation.columns.iter().find(|candidate| candidate.name == column.name)
}

impl<'a> Operand<'a> {
    pub fn of(expr: &Expr, relation: &'a Relation) -> Option<Self> {
        if let Expr::Cast(cast) = expr {
            let inner = Self::of(&cast.expr, relation).filter(|inner| !inner.widened)?;
            return inner.cast(&inner.column.ty, cast.field.data_type());
        }
        let column = column(expr, relation)?;
        let form = match (&column.encoding, &column.pg.kind) {
            (Encoding::Text | Encoding::Jsonb | Encoding::Uuid, _) => Form::Text,
            (Encoding::Numeric(decimal), _) if decimal.rounds => Form::Rounded(decimal.scale),
            (Encoding::Date, _) => Form::Date,
            (Encoding::Timestamp { .. }, kind) => {
                Form::Timestamp { zoned: *kind == Kind::Timestamptz }
            }
            (Encoding::Bool | Encoding::Bytea | Encoding::Numeric(_), _) => Form::Plain,
            (Encoding::Int2 | Encoding::Int4 | Encoding::Int8, _) => Form::Plain,
            (Encoding::Float4 | Encoding::Float8, _) => Form::Plain,
            _ => return None,
        };
        let operand = Self { column, form, widened: false, utf8: relation.server.utf8 };
        match (column.encoding.ty(), &column.pg.kind) {
            // These are selected as text, so they are not what `selected` holds.
            (Type::Binary, Kind::Bit { .. }) => None,
            (decoded, _) if decoded == column.ty => Some(operand),
            (decoded, _) => operand.cast(&decoded, &column.ty.arrow()),
        }
    }

    /// PostgreSQL compares exact numbers of any two types exactly, so a cast that loses nothing is
    /// dropped, and an index still serves.
    fn cast(&self, from: &Type, to: &DataType) -> Option<Self> {
        let (whole_digits, scale) = match *from {
            Type::Float if *to == DataType::Float64 => {
                return Some(Self { widened: true, ..*self });
            }
            Type::Short => (5, 0),
            Type::Int => (10, 0),
            Type::Long => (19, 0),
            Type::Decimal(precision, scale) => (i32::from(precision - scale), i32::from(scale)),
            _ => return None,
        };
        let lossless = match *to {
            DataType::Float64 if from.is_integral() => {
                return Some(Self { widened: true, ..*self });
            }
            DataType::Int32 => matches!(from, Type::Short | Type::Int),
            DataType::Int64 => from.is_integral(),
            DataType::Decimal128(p, s) => {
                i32::from(s) >= scale && i32::from(p) - i32::from(s) >= whole_digits
            }
            _ => false,
        };
        lossless.then_some(Self { ..*self })
    }

    /// The column itself, which is what an index covers.
    pub fn stored(&self) -> Sql {
        Sql::column(&self.column.name)
    }

    /// SQL for the value that Spark sees. A string keeps its collation.
    pub fn value(&self) -> Sql {
        let selected = self.column.selected.clone();
        match self.form {
            Form::Plain if self.widened => selected.cast("float8"),
            Form::Plain => selected,
            Form::Rounded(scale) => {
                Sql::Call("round", vec![selected, Literal::Integer(scale.into()).into()])
            }
            Form::Date => {
                self.finite([DATE_RANGE.0, DATE_RANGE.1].map(|day| Literal::date(day.into())))
            }
            Form::Timestamp { zoned } => self.finite(
                [TIMESTAMP_RANGE.0, TIMESTAMP_RANGE.1].map(|t| Literal::timestamp(t, zoned)),
            ),
            Form::Text => match self.column.pg.kind {
                _ if self.column.pg.is_array => selected,
                Kind::Char(_) => selected.printed(),
                Kind::Name | Kind::Json | Kind::Jsonb | Kind::Uuid | Kind::Enum(_) => {
                    selected.cast("text")
                }
                _ => selected,
            },
        }
    }

    fn finite(&self, ends: [Option<Literal>; 2]) -> Sql {
        let branch = |(infinity, end): (&str, Option<Literal>)| {
            Some((self.stored().op(Op::Eq, Literal::text(infinity)), end?.into()))
        };
        let branches = ["-infinity", "infinity"].into_iter().zip(ends).filter_map(branch);
        Sql::Case(branches.collect(), Box::new(self.stored()))
    }
}
