//! PostgreSQL's types, told apart as far as reading and comparing them differs.

use postgres_types::Type as Oid;
use serde::{Deserialize, Serialize};

use crate::postgres::connection::Described;

/// The length word that the modifiers of `numeric`, `char` and `varchar` include.
const MODIFIER_BASE: i32 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Bool,
    Int2,
    Int4,
    Int8,
    Oid,
    Float4,
    Float8,
    /// The precision and scale, if declared. The scale may be negative or above the precision.
    Numeric(Option<(i32, i32)>),
    Text,
    Varchar(Option<usize>),
    /// `char(n)`, which is padded with spaces.
    Char(Option<usize>),
    Name,
    Json,
    Jsonb,
    Uuid,
    /// With its labels.
    Enum(Vec<String>),
    Bytea,
    Bit {
        single: bool,
    },
    Date,
    Timestamp,
    Timestamptz,
    Time,
    Timetz,
    Inet,
    Void,
    /// As an array's element, where commas divide them. PostgreSQL describes any other as its base.
    Domain,
    /// Read as PostgreSQL prints it.
    #[default]
    Other,
}

impl Kind {
    /// Whether it has a collation.
    pub fn is_text(&self) -> bool {
        matches!(self, Self::Text | Self::Varchar(_) | Self::Char(_) | Self::Name)
    }

    /// Whether values that PostgreSQL holds equal are printed alike, if their collation is
    /// deterministic. `1.0` equals `1.00`, `-0` equals `0`, and `1 day` equals `24:00:00`.
    pub fn prints_equals_alike(&self) -> bool {
        use Kind::*;
        matches!(self, Text | Varchar(_) | Char(Some(_)) | Name | Uuid | Enum(_) | Bytea | Inet)
            || matches!(self, Bool | Int2 | Int4 | Int8 | Oid | Bit { .. })
            || matches!(self, Date | Timestamp | Timestamptz | Time | Json)
    }

    pub fn is_integer(&self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub fn is_number(&self) -> bool {
        self.is_integer() || matches!(self, Self::Float4 | Self::Float8 | Self::Numeric(_))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PgType {
    pub name: String,
    /// Of the elements, for an array.
    pub kind: Kind,
    pub is_array: bool,
}

impl PgType {
    pub fn built_in(column: &Described) -> Option<Self> {
        let ty = Oid::from_oid(column.type_oid)?;
        // `int2vector` and `oidvector` are laid out as arrays and printed otherwise.
        let element = match ty.kind() {
            postgres_types::Kind::Array(element) if ty.name().starts_with('_') => Some(element),
            _ => None,
        };
        let kind = kind(element.unwrap_or(&ty), column.type_modifier);
        Some(Self { name: ty.name().to_owned(), kind, is_array: element.is_some() })
    }
}

fn kind(ty: &Oid, modifier: i32) -> Kind {
    let declared = modifier.checked_sub(MODIFIER_BASE).filter(|bits| *bits >= 0);
    let length = declared.map(|length| length as usize);
    match *ty {
        Oid::BOOL => Kind::Bool,
        Oid::INT2 => Kind::Int2,
        Oid::INT4 => Kind::Int4,
        Oid::INT8 => Kind::Int8,
        Oid::OID => Kind::Oid,
        Oid::FLOAT4 => Kind::Float4,
        Oid::FLOAT8 => Kind::Float8,
        // The scale is the low 11 bits, signed.
        Oid::NUMERIC => {
            Kind::Numeric(declared.map(|bits| (bits >> 16, ((bits & 0x7ff) ^ 1024) - 1024)))
        }
        Oid::TEXT => Kind::Text,
        Oid::VARCHAR => Kind::Varchar(length),
        Oid::BPCHAR => Kind::Char(length),
        Oid::NAME => Kind::Name,
        Oid::JSON => Kind::Json,
        Oid::JSONB => Kind::Jsonb,
        Oid::UUID => Kind::Uuid,
        Oid::BYTEA => Kind::Bytea,
        Oid::BIT => Kind::Bit { single: modifier == 1 },
        Oid::DATE => Kind::Date,
        Oid::TIMESTAMP => Kind::Timestamp,
        Oid::TIMESTAMPTZ => Kind::Timestamptz,
        Oid::TIME => Kind::Time,
        Oid::TIMETZ => Kind::Timetz,
        Oid::INET => Kind::Inet,
        Oid::VOID => Kind::Void,
        _ => Kind::Other,
    }
}
