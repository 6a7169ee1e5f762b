//! A column: what is selected for it, how that is decoded, and the Spark type that it ends as.

use arrow::array::ArrayRef;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Attribute;
use super::types::{Kind, PgType};
use crate::error::{Error, Result};
use crate::postgres::codec::{Decimal, Encoding};
use crate::postgres::connection::Described;
use crate::postgres::sql::Sql;
use crate::postgres::wall_clock;
use crate::spark::cast::{Mode, cast, cast_array};
use crate::spark::settings::Settings;
use crate::spark::typed::Typed;
use crate::spark::types::{MAX_PRECISION, Type};
use crate::spark::value::{self, Value};
use crate::spark::variant;
use crate::spark::zone::Zone;

/// Spark's type for a `numeric` with no declared precision.
const UNCONSTRAINED: Decimal = Decimal { precision: MAX_PRECISION, scale: 18, rounds: true };
/// The most that PostgreSQL allows; the catalog records any number that was declared.
const MAX_DIMENSIONS: usize = 6;

/// How far a column's own comparisons agree with Spark's, which go by bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Collation {
    #[default]
    Unknown,
    /// Equality agrees.
    Deterministic,
    /// Order agrees too.
    Bytewise,
}

/// What a whole B-tree that begins with a column says of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Index {
    #[default]
    None,
    Ordered,
    Unique,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub pg: PgType,
    pub collation: Collation,
    pub collation_id: u32,
    pub not_null: bool,
    pub index: Index,
    /// False for a domain, and for an expression, which may be one.
    pub is_base_type: bool,
    /// Whether a view or query may have put values of it in one group that print differently.
    pub loosely_grouped: bool,
    /// Whether a view or query computes it from a key, and may so tell a group's rows apart.
    computed_from_key: bool,
    /// Where `customSchema` converts between instants and dates or text.
    zone: Zone,
    /// Whether it is selected as its printed text, before the `casts`.
    printed: bool,
    #[serde(deserialize_with = "crate::serialization::words")]
    casts: Vec<crate::serialization::Word>,
    pub encoding: Encoding,
    pub ty: Type,
    /// `None` for what a pushed statement computes.
    described: Option<Described>,
}

/// How a value is fetched: after these casts in PostgreSQL, in this encoding.
type Fetch = (&'static [(&'static str, &'static str)], Encoding);

const TEXT: (&str, &str) = ("text", "text[]");
const INT8: (&str, &str) = ("int8", "int8[]");
const NUMERIC: (&str, &str) = ("numeric", "numeric[]");
const FLOAT8: (&str, &str) = ("float8", "float8[]");

impl Column {
    pub(super) fn new(
        described: Described,
        pg: PgType,
        attribute: Attribute,
        prefer_ntz: bool,
        custom: Option<&Type>,
    ) -> Result<Self> {
        let (mut wanted, mut depth) = (custom, 0);
        while let Some(Type::Array(element, _)) = wanted {
            (wanted, depth) = (Some(&**element), depth + 1);
        }
        let depth = if custom.is_some() { depth } else { attribute.dimensions };
        let (printed, casts, encoding) = if !pg.is_array {
            match fetch(&pg.kind, wanted, prefer_ntz, false) {
                (&[TEXT], encoding) => (true, Vec::new(), encoding),
                (casts, encoding) => (false, casts.iter().map(|ty| ty.0).collect(), encoding),
            }
        } else if custom == Some(&Type::String) {
            (true, Vec::new(), Encoding::Text)
        } else {
            let (casts, element) = fetch(&pg.kind, wanted, prefer_ntz, true);
            // A cast to `text` is not what these print, but the array's text can be parsed again.
            let casts_differ =
                casts == [TEXT] && matches!(pg.kind, Kind::Inet | Kind::Bool | Kind::Domain);
            let encoding = Encoding::Array(Box::new(element), depth.clamp(1, MAX_DIMENSIONS));
            (casts_differ, casts.iter().map(|ty| ty.1).collect(), encoding)
        };
        let is_loose = attribute.loosely_collated && (pg.kind.is_text() || pg.is_array)
            || !pg.kind.prints_equals_alike();
        // Readings are moved to the machine's zone after they are converted.
        let is_reading = matches!(pg.kind, Kind::Timestamp | Kind::Time);
        let column = Self {
            loosely_grouped: is_loose && !attribute.in_table,
            computed_from_key: attribute.computed_from_key,
            zone: if is_reading { Zone::UTC } else { wall_clock::zone() },
            name: described.name.clone(),
            collation: attribute.collation,
            collation_id: attribute.collation_id,
            not_null: attribute.not_null,
            index: attribute.index,
            is_base_type: attribute.declared_type == described.type_oid,
            ty: custom.map_or_else(|| encoding.ty(), Type::as_nullable),
            pg,
            printed,
            casts,
            encoding,
            described: Some(described),
        };
        if column.ty.is_nested() && column.ty.contains(&|ty| *ty == Type::Variant) {
            return Err(column.blame(Error::unsupported("VARIANT within an array of PostgreSQL's")));
        }
        if custom.is_some() {
            let decoded = Typed::literal(Value::Null, column.encoding.ty())?.named(&column.name);
            cast(decoded, &column.ty, Mode::Ansi, &Settings::default())
                .map_err(|e| column.blame(e))?;
        }
        Ok(column)
    }

    /// A value that a statement computes, if its type is one that statements compute with.
    /// A timestamp is a `timestamptz` if `zoned`, and otherwise its reading in UTC.
    pub fn computed(ty: &Type, zoned: bool) -> Option<Self> {
        let (name, kind) = match ty {
            Type::Boolean => ("bool", Kind::Bool),
            Type::Short => ("int2", Kind::Int2),
            Type::Int => ("int4", Kind::Int4),
            Type::Long => ("int8", Kind::Int8),
            Type::Float => ("float4", Kind::Float4),
            Type::Double => ("float8", Kind::Float8),
            &Type::Decimal(p, s) => ("numeric", Kind::Numeric(Some((p.into(), s.into())))),
            Type::String => ("text", Kind::Text),
            Type::Binary => ("bytea", Kind::Bytea),
            Type::Date => ("date", Kind::Date),
            Type::Timestamp | Type::TimestampNtz if zoned => ("timestamptz", Kind::Timestamptz),
            Type::Timestamp | Type::TimestampNtz => ("timestamp", Kind::Timestamp),
            _ => return None,
        };
        Some(Self {
            name: "(computed)".to_owned(),
            encoding: fetch(&kind, Some(ty), false, false).1,
            pg: PgType { name: name.to_owned(), kind, is_array: false },
            collation: Collation::Unknown,
            collation_id: 0,
            not_null: false,
            index: Index::None,
            is_base_type: true,
            loosely_grouped: false,
            computed_from_key: false,
            zone: Zone::UTC,
            printed: false,
            casts: vec![name],
            ty: ty.clone(),
            described: None,
        })
    }

    /// The type that a computed value has in PostgreSQL.
    pub fn computed_type(&self) -> Option<&'static str> {
        self.casts.first().copied().filter(|_| self.described.is_none())
    }

    /// What to select so that `stored`, which is this column, arrives in its encoding.
    pub fn select(&self, stored: Sql) -> Sql {
        let stored = if self.printed { stored.printed() } else { stored };
        self.casts.iter().fold(stored, |sql, ty| match sql {
            Sql::Cast(_, done) if done == *ty => sql,
            sql => sql.cast(ty),
        })
    }

    /// `stored`, which is this column, in a form on which a condition keeps the source's groups whole.
    pub fn tested(&self, stored: Sql) -> Sql {
        if self.computed_from_key { Sql::Subselect(Box::new(stored)) } else { stored }
    }

    pub fn type_oid(&self) -> Option<u32> {
        self.described.as_ref().map(|described| described.type_oid)
    }

    /// From the decoded type to the one that `customSchema` asks for.
    pub fn convert(&self, decoded: ArrayRef) -> Result<ArrayRef> {
        let from = self.encoding.ty();
        if from == self.ty {
            return Ok(decoded);
        }
        if self.ty == Type::Variant && matches!(self.pg.kind, Kind::Json | Kind::Jsonb) {
            let parse = |text: Value| text.str().map_or(Ok(Value::Null), variant::from_json);
            let parsed =
                Value::read_all(&decoded)?.into_iter().map(parse).collect::<Result<Vec<_>>>();
            return value::build(&self.ty, &parsed.map_err(|e| self.blame(e))?);
        }
        cast_array(&decoded, &from, &self.ty, Mode::Ansi, self.zone).map_err(|e| self.blame(e))
    }

    fn blame(&self, error: Error) -> Error {
        let Self { name, ty, .. } = self;
        error.map_message(|cause| format!("Cannot read column `{name}` as {ty}. {cause}"))
    }

    /// Whether a fresh description gives this column the type that it was planned with.
    pub fn is_described_by(&self, now: &Described) -> bool {
        (self.type_oid(), self.modifier()) == (Some(now.type_oid), now.type_modifier)
    }

    /// The same for a description of what [`Self::select`] gives.
    pub fn is_selected_as(&self, now: &Described) -> bool {
        self.printed || !self.casts.is_empty() || self.type_oid() == Some(now.type_oid)
    }

    fn modifier(&self) -> i32 {
        self.described.as_ref().map_or(-1, |described| described.type_modifier)
    }

    /// What Spark's JDBC source puts in the field's metadata.
    pub fn metadata(&self, prefer_ntz: bool) -> String {
        let PgType { name, kind, is_array } = &self.pg;
        let modifier = self.modifier();
        let scale = match kind {
            Kind::Float4 => 8,
            Kind::Float8 => 17,
            Kind::Numeric(Some((_, scale))) => *scale,
            Kind::Time | Kind::Timetz | Kind::Timestamp | Kind::Timestamptz if modifier < 0 => 6,
            Kind::Time | Kind::Timetz | Kind::Timestamp | Kind::Timestamptz => modifier,
            _ => 0,
        };
        let mut metadata = json!({
            "isSigned": kind.is_number(),
            "isTimestampNTZ": prefer_ntz,
            "jdbcClientType": name,
            "scale": scale,
        });
        let declared = match kind {
            Kind::Char(Some(length)) => Some(format!("char({length})")),
            Kind::Varchar(Some(length)) => Some(format!("varchar({length})")),
            Kind::Varchar(None) | Kind::Name | Kind::Enum(_) => {
                Some(format!("varchar({})", i32::MAX))
            }
            _ => None,
        };
        if let Some(declared) = declared.filter(|_| self.ty == Type::String && !is_array) {
            metadata["__CHAR_VARCHAR_TYPE_STRING"] = declared.into();
        }
        if matches!(kind, Kind::Time | Kind::Timetz) && !is_array {
            metadata["logical_time_type"] = true.into();
        }
        metadata.to_string()
    }
}

/// What this leaves different from the `wanted` type, Spark's cast does afterwards.
fn fetch(kind: &Kind, wanted: Option<&Type>, prefer_ntz: bool, in_array: bool) -> Fetch {
    let ntz = |default| wanted.map_or(default, |ty| *ty == Type::TimestampNtz);
    let encoding = match (kind, wanted) {
        (Kind::Text | Kind::Varchar(_) | Kind::Char(_) | Kind::Name, _) => Encoding::Text,
        (Kind::Json | Kind::Enum(_), _) => Encoding::Text,
        (Kind::Jsonb, _) => Encoding::Jsonb,
        (Kind::Uuid, _) => Encoding::Uuid,
        (_, Some(Type::String)) | (Kind::Inet | Kind::Domain | Kind::Other, _) => {
            return (&[TEXT], Encoding::Text);
        }
        (Kind::Bool, _) => Encoding::Bool,
        (Kind::Int2, _) => Encoding::Int2,
        (Kind::Int4, _) => Encoding::Int4,
        (Kind::Int8, _) => Encoding::Int8,
        (Kind::Oid, _) if in_array => return (&[INT8], Encoding::Int8),
        (Kind::Oid, _) => {
            let decimal = Decimal { precision: 20, scale: 0, rounds: false };
            return (&[INT8, NUMERIC], Encoding::Numeric(decimal));
        }
        // JDBC widens the printed digits, so 1.1 stays 1.1.
        (Kind::Float4, Some(Type::Double | Type::Decimal(..))) => {
            return (&[TEXT, FLOAT8], Encoding::Float8);
        }
        (Kind::Float4, _) => Encoding::Float4,
        (Kind::Float8, _) => Encoding::Float8,
        (Kind::Numeric(_), Some(Type::Float | Type::Double)) => {
            return (&[FLOAT8], Encoding::Float8);
        }
        (Kind::Numeric(declared), Some(&Type::Decimal(precision, scale))) => {
            let rounds = declared.is_none_or(|(_, declared)| declared > scale.into());
            Encoding::Numeric(Decimal { precision, scale, rounds })
        }
        (Kind::Numeric(declared), _) => {
            Encoding::Numeric(declared.map_or(UNCONSTRAINED, |it| decimal(it, in_array)))
        }
        (Kind::Bytea, _) => Encoding::Bytea,
        (Kind::Bit { single: true }, _) => Encoding::Bit,
        (Kind::Bit { .. }, _) => return (&[TEXT], Encoding::Bytea),
        (Kind::Date, _) => Encoding::Date,
        (Kind::Timestamp, _) => Encoding::Timestamp { ntz: ntz(prefer_ntz) },
        // Only in UTC is an instant its own reading.
        (Kind::Timestamptz, _) => {
            Encoding::Timestamp { ntz: ntz(false) && !wall_clock::needs_shift() }
        }
        (Kind::Time, _) => Encoding::Time { ntz: ntz(prefer_ntz) },
        (Kind::Timetz, _) => Encoding::Timetz,
        (Kind::Void, _) => Encoding::Void,
    };
    (&[], encoding)
}

/// Past 38 digits, Spark gives up scale to keep the whole digits, except in an array. Here no less
/// of the scale stays than a plain `numeric` has.
fn decimal((precision, declared): (i32, i32), in_array: bool) -> Decimal {
    let most = i32::from(MAX_PRECISION);
    let digits = (precision - declared.min(0)).max(declared);
    let sparks = if in_array { declared } else { declared - (digits - most).max(0) };
    let scale = sparks.max(declared.min(UNCONSTRAINED.scale.into())).clamp(0, most);
    Decimal { precision: digits.clamp(1, most) as u8, scale: scale as u8, rounds: scale < declared }
}
