//! A value in a statement: its SQL, how that relates to what Spark sees, and what is known of it.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ScalarUDF};

use super::comparison::can_send;
use crate::postgres::catalog::{Column, Index, Kind};
use crate::postgres::codec::{DATE_RANGE, Encoding, TIMESTAMP_RANGE};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::cast::is_lossless;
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
            S::UInt64(Some(v)) => Self::Exact((*v).into(), 0),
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
    /// It can be passed on and tested for NULL, and no more.
    Opaque,
}

#[derive(Clone)]
pub struct Operand {
    /// The stored value, which is what an index covers.
    pub sql: Sql,
    pub column: Arc<Column>,
    pub form: Form,
    /// Spark's type, which may be wider than the column's.
    pub ty: Type,
    /// Whether the database stores text as UTF-8.
    pub utf8: bool,
    /// No number is further from zero.
    pub bound: f64,
    pub not_null: bool,
    /// Whether `sql` is a table's own column that an index orders.
    pub indexed: bool,
    /// A function that the engine has yet to apply.
    pub pending: Option<Arc<ScalarUDF>>,
}

/// The furthest from zero that an exact number of a type can be.
pub fn limit(ty: &Type) -> f64 {
    match *ty {
        Type::Short => -f64::from(i16::MIN),
        Type::Int => -f64::from(i32::MIN),
        Type::Long => -(i64::MIN as f64),
        Type::Decimal(precision, scale) => 10_f64.powi(i32::from(precision) - i32::from(scale)),
        _ => f64::INFINITY,
    }
}

impl Operand {
    pub fn new(sql: Sql, column: &Arc<Column>, utf8: bool) -> Self {
        let decoded = column.encoding.ty();
        let form = match (&column.encoding, &column.pg.kind) {
            _ if decoded != column.ty && !keeps_digits(&decoded, &column.ty) => Form::Opaque,
            // These are selected as text, and read as bytes.
            (Encoding::Bytea, Kind::Bit { .. }) => Form::Opaque,
            (Encoding::Text | Encoding::Jsonb | Encoding::Uuid, _) => Form::Text,
            (Encoding::Numeric(decimal), _) if decimal.rounds => Form::Rounded(decimal.scale),
            (Encoding::Date, _) => Form::Date,
            (Encoding::Timestamp { .. }, kind) => {
                Form::Timestamp { zoned: *kind == Kind::Timestamptz }
            }
            (Encoding::Bool | Encoding::Bytea | Encoding::Numeric(_), _) => Form::Plain,
            (Encoding::Int2 | Encoding::Int4 | Encoding::Int8, _) => Form::Plain,
            (Encoding::Float4 | Encoding::Float8, _) => Form::Plain,
            _ => Form::Opaque,
        };
        Self {
            sql: column.tested(sql),
            column: Arc::clone(column),
            form,
            ty: column.ty.clone(),
            utf8,
            bound: limit(&decoded),
            not_null: column.not_null,
            indexed: column.index > Index::None,
            pending: None,
        }
    }

    /// `sql` has the [`standard`](Self::standard) type for `ty`.
    pub fn computed(sql: Sql, ty: &Type, utf8: bool) -> Option<Self> {
        Some(Self::new(sql, &Arc::new(Column::computed(ty, false)?), utf8))
    }

    /// One of this operand's values, in the type that [`value`](Self::value) has.
    pub fn derived(&self, sql: Sql) -> Option<Self> {
        let zoned = self.form == Form::Timestamp { zoned: true };
        let column = Arc::new(Column::computed(&self.column.encoding.ty(), zoned)?);
        Some(Self { sql, column, form: self.form.exact(), indexed: false, ..self.clone() })
    }

    pub fn constant(constant: Constant, ty: &Type, utf8: bool) -> Option<Self> {
        let typed = |literal: Literal| {
            let operand = Self::computed(Sql::Star, ty, utf8)?;
            Some(Self { sql: operand.column.select(literal.into()), ..operand })
        };
        let plain = |literal: Literal| Self::computed(literal.into(), ty, utf8);
        // A float that is neither huge nor tiny can take part in one operation safely.
        let float = |literal, value: f64| {
            let moderate = value == 0.0 || (1e-38..1e38).contains(&value.abs());
            let bound = if moderate { value.abs() } else { f64::INFINITY };
            Some(Self { bound, ..plain(literal)? })
        };
        let operand = match constant {
            Constant::Null => return Some(Self { bound: 0.0, ..typed(Literal::Null)? }),
            Constant::Bool(value) => plain(Literal::Bool(value)),
            Constant::Exact(digits, scale) => {
                // PostgreSQL gives a number the narrowest of these types that holds it.
                let unit = 10_i128.checked_pow(scale.into())?;
                let own = match (digits % unit, digits / unit) {
                    (0, whole) if i32::try_from(whole).is_ok() => Type::Int,
                    (0, whole) if i64::try_from(whole).is_ok() => Type::Long,
                    _ => ty.clone(),
                };
                let operand = Self::computed(Literal::Decimal(digits, scale).into(), &own, utf8)?;
                Some(Self { ty: ty.clone(), bound: (digits as f64 / unit as f64).abs(), ..operand })
            }
            Constant::Float4(value) => float(Literal::Float4(value), value.into()),
            Constant::Float8(value) => float(Literal::Float8(value), value),
            Constant::Text(text) if can_send(text, utf8) => typed(Literal::text(text)),
            Constant::Text(_) => None,
            Constant::Bytes(bytes) => plain(Literal::Bytes(bytes.to_vec())),
            Constant::Date(days) => plain(Literal::date(days.into())?),
            Constant::Timestamp(micros) => plain(Literal::timestamp(micros, false)?),
        };
        Some(Self { not_null: true, ..operand? })
    }

    /// The same value, as a column of a subquery.
    pub fn moved(&self, sql: Sql) -> Self {
        Self { sql, indexed: false, ..self.clone() }
    }

    /// Whether expressions can compute with it.
    pub fn is_usable(&self) -> bool {
        self.form != Form::Opaque && self.pending.is_none()
    }

    pub fn stored(&self) -> Sql {
        self.sql.clone()
    }

    pub fn is_null(&self, null: bool) -> Option<Sql> {
        match &self.column.pg.kind {
            Kind::Void => None,
            // This may be a row type.
            Kind::Other if !self.column.pg.is_array => Some(self.sql.is_absent(null)),
            _ => Some(self.stored().test(if null { "IS NULL" } else { "IS NOT NULL" })),
        }
    }

    /// SQL for the value that Spark sees. A string keeps its collation.
    pub fn value(&self) -> Sql {
        if self.column.computed_type().is_some() {
            return self.stored();
        }
        let selected = self.column.select(self.stored());
        match self.form {
            Form::Plain | Form::Opaque => selected,
            Form::Rounded(scale) => rounded(selected, scale),
            Form::Date | Form::Timestamp { .. } => {
                let branch = |(infinity, end): (&str, Literal)| {
                    (self.stored().op(Op::Eq, Literal::text(infinity)), end.into())
                };
                let ends =
                    ["-infinity", "infinity"].into_iter().zip(self.ends().into_iter().flatten());
                Sql::Case(ends.map(branch).collect(), Box::new(selected))
            }
            Form::Text => self.above_grouping(match self.column.pg.kind {
                _ if self.column.pg.is_array => selected,
                Kind::Char(_) => selected.printed(),
                Kind::Name | Kind::Json | Kind::Jsonb | Kind::Uuid | Kind::Enum(_) => {
                    selected.cast("text")
                }
                _ => selected,
            }),
        }
    }

    /// PostgreSQL moves a condition on a view's key beneath its GROUP BY, DISTINCT, window or set
    /// operation. One on the key's text would there keep only a part of a group.
    pub fn above_grouping(&self, text: Sql) -> Sql {
        if self.column.loosely_grouped { Sql::Subselect(Box::new(text)) } else { text }
    }

    /// The value in the one PostgreSQL type and collation that all values of its Spark type share.
    pub fn standard(&self) -> Option<Sql> {
        let (value, standard) = (self.value(), Column::computed(&self.ty, false)?);
        let kind = &self.column.pg.kind;
        Some(match self.form {
            Form::Text if matches!(kind, Kind::Varchar(_)) => value.cast("text").collate_c(),
            Form::Text => value.collate_c(),
            Form::Timestamp { zoned: true } => {
                Sql::Call("timezone", vec![Literal::text("UTC").into(), value])
            }
            _ if self.has_type(&self.ty) && self.column.is_base_type => value,
            _ => standard.select(value),
        })
    }

    /// Whether [`value`](Self::value) has the PostgreSQL type that stands for `ty`.
    pub fn has_type(&self, ty: &Type) -> bool {
        std::mem::discriminant(&self.column.encoding.ty()) == std::mem::discriminant(ty)
    }

    /// What the two infinities are read as, if this may hold them.
    pub fn ends(&self) -> Option<[Literal; 2]> {
        let [first, last] = match self.form {
            _ if self.column.computed_type().is_some() => return None,
            Form::Date => [DATE_RANGE.0, DATE_RANGE.1].map(|day| Literal::date(day.into())),
            Form::Timestamp { zoned } => {
                [TIMESTAMP_RANGE.0, TIMESTAMP_RANGE.1].map(|time| Literal::timestamp(time, zoned))
            }
            _ => return None,
        };
        Some([first?, last?])
    }
}

impl Form {
    fn exact(self) -> Self {
        if matches!(self, Self::Rounded(_)) { Self::Plain } else { self }
    }
}

/// PostgreSQL compares exact numbers of any two types exactly, so such a cast can be left out, and
/// an index still serves.
pub fn keeps_digits(from: &Type, to: &Type) -> bool {
    is_lossless(from, to) && !to.is_floating()
}

/// Half away from zero, as in Spark.
pub fn rounded(number: Sql, scale: u8) -> Sql {
    Sql::Call("round", vec![number, Literal::Integer(scale.into()).into()])
}
