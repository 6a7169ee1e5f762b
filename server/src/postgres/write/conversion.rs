//! SQL that stores for a value what reading it and writing it back would store.
//!
//! It mirrors the `codec` in both directions. A value that could not be read makes the statement
//! fail, and a pair of types that is not listed here has no such SQL.

use super::create;
use super::table::Column;
use crate::postgres::catalog::Kind;
use crate::postgres::codec::Encoding;
use crate::postgres::codec::encode::Scalar;
use crate::postgres::pushdown::{Form, Operand};
use crate::postgres::sql::Sql;
use crate::postgres::wall_clock;
use crate::spark::types::Type;

/// Spark's timestamps end in this year, a little before PostgreSQL's.
const LAST_YEAR: &str = "'294247-01-01'";

pub struct Conversion {
    /// What the query selects.
    pub selected: Sql,
    /// What is inserted, given the selected value under its name.
    pub inserted: String,
}

/// Whether there is SQL for the value that Spark sees, which is of this type.
pub fn is_expressible(value: &Operand, ty: &Type) -> bool {
    let (column, is_own) = (&value.column, value.ty.as_nullable() == ty.as_nullable());
    let is_exact = match &column.encoding {
        Encoding::Array(element, _) => {
            use Encoding::{Bool, Bytea, Float4, Float8, Int2, Int4, Int8, Jsonb, Text, Uuid};
            // A cast to `text[]` would take the padding from `char(n)`.
            column.ty == column.encoding.ty()
                && !matches!(column.pg.kind, Kind::Char(_) | Kind::Bit { .. })
                && matches!(
                    **element,
                    Bool | Int2 | Int4 | Int8 | Float4 | Float8 | Bytea | Text | Jsonb | Uuid
                )
        }
        _ => value.form != Form::Opaque && (ty.is_numeric() || value.has_type(ty)),
    };
    is_own && is_exact && value.pending.is_none()
}

/// For a value that [`is_expressible`].
pub fn convert(value: &Operand, name: &str, to: &Column) -> Option<Conversion> {
    let (ty, layout) = (&value.ty, to.layout());
    layout.format_for(ty)?;
    if is_reprinted_alike(value) && to.is_of_type(value.column.type_oid()) {
        return Some(Conversion { selected: value.stored(), inserted: name.to_owned() });
    }
    if ty.is_datetime() {
        return convert_time(value, name, to);
    }
    let natural = create::natural_type(name, ty).ok()?.0;
    let (selected, checked) = match (&value.column.encoding, ty) {
        (Encoding::Array(_, depth), _) => {
            let array = format!("CAST({name} AS {natural})");
            let is_unfit = format!("pg_catalog.array_ndims({array}) <> {depth}");
            // A slice of the whole has lower bounds of 1.
            (value.value(), format!("({})[:]", failing_if(&is_unfit, &array, &natural)))
        }
        (_, Type::Decimal(..)) => {
            let number = failing_if(&format!("{name} = 'NaN'"), name, "numeric");
            (value.standard()?.cast("numeric"), format!("CAST({number} AS {natural})"))
        }
        _ => (value.standard()?, name.to_owned()),
    };
    let (mut leaf, is_array) = (ty, matches!(ty, Type::Array(..)));
    while let Type::Array(element, _) = leaf {
        leaf = element;
    }
    use Scalar::{Bool, Bytea, Float4, Float8, Int2, Int4, Int8, Numeric, Text};
    let inserted = match (leaf, layout.scalar) {
        (Type::String, Text) if is_array == layout.element.is_some() => checked,
        (Type::String, _) if to.parses_as_cast() => {
            format!("CAST({checked} AS {})", to.unconstrained_type())
        }
        (Type::Boolean, Bool | Text) | (Type::Binary, Bytea) => checked,
        (_, Int2 | Int4 | Int8 | Float4 | Float8 | Numeric | Text) if leaf.is_numeric() => checked,
        _ => return None,
    };
    Some(Conversion { selected, inserted })
}

/// Whether parsing the text that it is read as gives the value back.
fn is_reprinted_alike(value: &Operand) -> bool {
    let pg = &value.column.pg;
    !pg.is_array && matches!(pg.kind, Kind::Json | Kind::Jsonb | Kind::Uuid | Kind::Enum(_))
}

/// PostgreSQL's copy of the machine's zone may differ, so instants and readings meet only in UTC.
fn convert_time(value: &Operand, name: &str, to: &Column) -> Option<Conversion> {
    let is_zoned = to.is_zoned()?;
    let crosses_zone = wall_clock::needs_shift() && is_zoned != (value.ty == Type::Timestamp);
    if crosses_zone || !matches!(to.layout().scalar, Scalar::Date | Scalar::Timestamp) {
        return None;
    }
    let checked = |ty| match value.ty {
        Type::Date => name.to_owned(),
        _ => failing_if(&format!("{name} >= {LAST_YEAR}"), name, ty),
    };
    if is_zoned && value.form == (Form::Timestamp { zoned: true }) {
        return Some(Conversion { selected: value.value(), inserted: checked("timestamptz") });
    }
    let reading = checked("timestamp");
    let inserted = match is_zoned {
        true => format!("pg_catalog.timezone('UTC', CAST({reading} AS timestamp))"),
        false => reading,
    };
    Some(Conversion { selected: value.standard()?, inserted })
}

/// The value, which is of this type, or else an error for invalid input.
fn failing_if(condition: &str, value: &str, ty: &str) -> String {
    let failure = format!("CAST(pg_catalog.concat('unfit for Spark: ', {value}) AS {ty})");
    format!("CASE WHEN {condition} THEN {failure} ELSE {value} END")
}
