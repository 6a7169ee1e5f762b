//! Comparisons that give Spark's answer, in a form that indexes serve.
//!
//! Where the stored column compares with a constant just as Spark's value does, it is compared
//! directly. Otherwise Spark's value is computed and compared, beside a looser test on the stored
//! column for an index to serve.

use uuid::Uuid;

use super::operand::{Constant, Form, Operand};
use crate::postgres::catalog::{Collation, Kind};
use crate::postgres::codec::{DATE_RANGE, TIMESTAMP_RANGE};
use crate::postgres::sql::{Literal, Op, Sql};

impl Operand {
    pub fn compare(&self, op: Op, constant: &Constant) -> Option<Sql> {
        match (op, constant) {
            (_, Constant::Null) => None,
            (Op::Eq, _) => self.among(&[constant], true),
            (Op::NotDistinct, _) => Some(self.among(&[constant], true)?.and(self.is_null(false)?)),
            (Op::NotEq, _) => self.among(&[constant], false),
            (Op::Distinct, _) => Some(self.among(&[constant], false)?.or(self.is_null(true)?)),
            _ if self.is_direct(constant, true) => {
                Some(self.stored().op(op, self.literal(constant)?))
            }
            _ => {
                let (value, mut literals) = self.exact(&[constant])?;
                let exact = value.op(op, literals.pop()?);
                let (above, below) =
                    (matches!(op, Op::Gt | Op::GtEq), matches!(op, Op::Lt | Op::LtEq));
                Some(narrowed(
                    self.before_rounding(above.then_some(constant), below.then_some(constant)),
                    exact,
                ))
            }
        }
    }

    /// `IN` or `NOT IN`, for constants that are not NULL.
    pub fn among(&self, constants: &[&Constant], inside: bool) -> Option<Sql> {
        let literals = || constants.iter().map(|c| self.literal(c)).collect::<Option<Vec<_>>>();
        let signed = |test: Sql| if inside { test } else { test.negated() };
        if constants.iter().all(|constant| self.is_direct(constant, false)) {
            return Some(signed(self.stored().one_of(literals()?)));
        }
        let (value, exact) = self.exact(constants)?;
        let looser = match constants {
            _ if !inside => None,
            // Strings with equal bytes are equal under any collation and padding.
            _ if self.is_collated() => literals().map(|all| self.stored().one_of(all)),
            [only] => self.before_rounding(Some(only), Some(only)),
            _ => None,
        };
        Some(narrowed(looser, signed(value.one_of(exact))))
    }

    /// Compares two values, in a form that PostgreSQL can hash where it is an equality.
    pub fn versus(&self, op: Op, other: &Self) -> Option<Sql> {
        let ordered = !matches!(op, Op::Eq | Op::NotEq | Op::Distinct | Op::NotDistinct);
        let (left, right) = match (self.form, other.form) {
            _ if self.compares_stored(other, ordered) => (self.stored(), other.stored()),
            (Form::Text, Form::Text) if ordered => {
                (self.bytewise(self.utf8), other.bytewise(self.utf8))
            }
            // PostgreSQL would convert one timestamp by the connection's time zone.
            (a, b) if a == Form::Text || (a != b && matches!(a, Form::Timestamp { .. })) => {
                (self.standard()?, other.standard()?)
            }
            _ => (self.value(), other.value()),
        };
        Some(left.op(op, right))
    }

    /// Whether two stored strings compare as Spark's do.
    pub fn compares_stored(&self, other: &Self, ordered: bool) -> bool {
        let (a, b) = (&self.column, &other.column);
        let needed = if ordered { Collation::Bytewise } else { Collation::Deterministic };
        let collates =
            a.collation_id == b.collation_id && a.collation >= needed && (self.utf8 || !ordered);
        let alike = match (&a.pg.kind, &b.pg.kind) {
            (Kind::Text | Kind::Varchar(_), Kind::Text | Kind::Varchar(_)) => collates,
            (Kind::Char(Some(m)), Kind::Char(Some(n))) => collates && !ordered && m == n,
            (Kind::Uuid, Kind::Uuid) => true,
            (Kind::Enum(_), Kind::Enum(_)) => {
                !ordered && a.is_base_type && b.is_base_type && a.type_oid() == b.type_oid()
            }
            _ => false,
        };
        alike && [self, other].iter().all(|it| it.form == Form::Text && !it.column.pg.is_array)
    }

    /// What sorts as Spark's value does.
    pub fn sort_key(&self) -> Sql {
        match self.form {
            _ if self.compares_stored(self, true) => self.stored(),
            Form::Text => self.bytewise(self.utf8),
            _ => self.value(),
        }
    }

    /// The same value, in a form whose stored values are equal just when Spark's are.
    pub fn group_key(&self) -> Option<Self> {
        let value = self.value();
        match self.form {
            _ if self.compares_stored(self, false) => Some(self.clone()),
            Form::Text => self.derived(value.collate_c()),
            // A bare number would stand for a position in the select list.
            _ if matches!(value, Sql::Literal(_)) => self.derived(self.column.select(value)),
            // -0.0 and 0.0 are one group, which shows as 0.0.
            _ if self.ty.is_floating() => self.derived(value.op(Op::Plus, Literal::Float4(0.0))),
            _ if value == self.sql => Some(self.clone()),
            _ => self.derived(value),
        }
    }

    pub fn like(&self, pattern: &str) -> Option<Sql> {
        // In another encoding, `_` may stand for a byte rather than a character.
        if self.form != Form::Text
            || !self.can_send(pattern)
            || (!self.utf8 && pattern.contains('_'))
        {
            return None;
        }
        // LIKE sees the padding of `char(n)`, as Spark does.
        let is_exact =
            self.column.collation >= Collation::Deterministic && !self.column.loosely_grouped;
        let subject = match self.is_collated() && is_exact {
            true => self.stored(),
            false => self.bytewise(true),
        };
        Some(subject.op(Op::Like, Literal::text(pattern)))
    }

    /// Whether the stored column compares with the constant as Spark's value does.
    fn is_direct(&self, constant: &Constant, ordered: bool) -> bool {
        let column = &self.column;
        match (self.form, *constant) {
            (Form::Date, Constant::Date(day)) => DATE_RANGE.0 < day && day < DATE_RANGE.1,
            (Form::Timestamp { .. }, Constant::Timestamp(time)) => {
                TIMESTAMP_RANGE.0 < time && time < TIMESTAMP_RANGE.1
            }
            (Form::Text, Constant::Text(text)) if self.can_send(text) && !column.pg.is_array => {
                let needed = if ordered { Collation::Bytewise } else { Collation::Deterministic };
                let collates = column.collation >= needed;
                match &column.pg.kind {
                    Kind::Text | Kind::Varchar(_) => collates,
                    Kind::Char(length) => {
                        collates && !ordered && *length == Some(text.chars().count())
                    }
                    Kind::Uuid => Uuid::try_parse(text).is_ok_and(|uuid| uuid.to_string() == text),
                    // PostgreSQL has no operator for a domain over an enum.
                    Kind::Enum(labels) => {
                        !ordered && column.is_base_type && labels.iter().any(|label| label == text)
                    }
                    _ => false,
                }
            }
            _ => false,
        }
    }

    /// Spark's value, and the constants in a form that compares with it exactly.
    fn exact(&self, constants: &[&Constant]) -> Option<(Sql, Vec<Literal>)> {
        let literals = constants.iter().map(|constant| self.literal(constant)).collect();
        match (self.form, literals) {
            (Form::Text, Some(literals)) => Some((self.bytewise(true), literals)),
            (Form::Text, None) => {
                let bytes = |constant: &&Constant| match constant {
                    Constant::Text(text) => Some(Literal::Bytes(text.as_bytes().to_vec())),
                    _ => None,
                };
                Some((self.bytewise(false), constants.iter().map(bytes).collect::<Option<_>>()?))
            }
            (_, literals) => Some((self.value(), literals?)),
        }
    }

    /// A string that is ordered by its bytes: as they are stored, or after conversion to UTF-8.
    pub fn bytewise(&self, as_stored: bool) -> Sql {
        match as_stored {
            true => self.value().collate_c(),
            false => Sql::Call("convert_to", vec![self.value(), Literal::text("UTF8").into()]),
        }
    }

    /// Bounds on a stored number whose rounded value lies between the constants.
    fn before_rounding(&self, low: Option<&Constant>, high: Option<&Constant>) -> Option<Sql> {
        let Form::Rounded(scale) = self.form else { return None };
        let bound = |constant: Option<&Constant>, op, widen| {
            let edge = Sql::from(self.literal(constant?)?).op(widen, Literal::Decimal(1, scale));
            Some(self.stored().op(op, edge))
        };
        let bounds = [bound(low, Op::Gt, Op::Minus), bound(high, Op::Lt, Op::Plus)];
        bounds.into_iter().flatten().reduce(Sql::and)
    }

    pub fn is_collated(&self) -> bool {
        self.form == Form::Text && self.column.pg.kind.is_text() && !self.column.pg.is_array
    }

    fn can_send(&self, text: &str) -> bool {
        can_send(text, self.utf8)
    }

    fn literal(&self, constant: &Constant) -> Option<Literal> {
        match *constant {
            Constant::Null => None,
            Constant::Bool(value) => Some(Literal::Bool(value)),
            Constant::Exact(digits, scale) => Some(Literal::Decimal(digits, scale)),
            Constant::Float4(value) => Some(Literal::Float4(value)),
            Constant::Float8(value) => Some(Literal::Float8(value)),
            Constant::Text(text) => self.can_send(text).then(|| Literal::text(text)),
            Constant::Bytes(bytes) => Some(Literal::Bytes(bytes.to_vec())),
            Constant::Date(days) => Literal::date(days.into()),
            Constant::Timestamp(micros) => {
                Literal::timestamp(micros, self.form == Form::Timestamp { zoned: true })
            }
        }
    }
}

/// Every server encoding has ASCII, and orders it as UTF-8 does against all else. None has NUL.
pub fn can_send(text: &str, utf8: bool) -> bool {
    (utf8 || text.is_ascii()) && !text.contains('\0')
}

fn narrowed(looser: Option<Sql>, exact: Sql) -> Sql {
    match looser {
        Some(looser) => looser.and(exact),
        None => exact,
    }
}
