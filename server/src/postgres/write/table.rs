//! What the catalog says of the table that is written. `table.sql` asks it.

use std::fmt;

use postgres_types::Type as Oid;
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::postgres::codec::encode::{Element, Layout, Scalar};
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Ident, Literal};

#[derive(Deserialize)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `pg_class.relkind`
    kind: char,
    /// Whether COPY does what INSERT would. It ignores rules, and refuses views and row security.
    pub takes_copy: bool,
    /// Whether the user may create temporary tables.
    pub may_use_temp: bool,
    pub columns: Vec<Column>,
    pub keys: Vec<UniqueKey>,
}

#[derive(Deserialize)]
pub struct Column {
    pub name: String,
    pub type_name: String,
    pub collation: Option<String>,
    /// Whether INSERT refuses a value for it.
    pub is_generated: bool,
    /// The type beneath its domains, or for an array the type beneath its elements' domains.
    base_oid: u32,
    base_name: String,
    is_enum: bool,
    element_oid: Option<u32>,
    delimiter: u8,
}

#[derive(Deserialize)]
pub struct UniqueKey {
    pub is_primary: bool,
    /// `NULLS NOT DISTINCT`
    pub equates_nulls: bool,
    pub columns: Vec<String>,
}

impl Table {
    /// Looks up a name in SQL, and takes no lock.
    pub async fn find(connection: &mut Connection, name: &str) -> Result<Option<Self>> {
        let (select, name) = (include_str!("table.sql"), Literal::text(name));
        let sql = format!("{select} WHERE c.oid = pg_catalog.to_regclass({name})");
        let json = connection.query(&sql).await?.into_iter().flatten().flatten().next();
        let table = json.map(|json| serde_json::from_str(&json)).transpose();
        table.map_err(|error| Error::internal(format!("A catalog row is not valid: {error}.")))
    }

    /// Also keeps the table as it is until the transaction ends, since binary values of another
    /// type could be taken without a fault. Parsing a query locks it and needs no privilege.
    pub async fn hold(connection: &mut Connection, name: &str) -> Result<Self> {
        connection.describe(&format!("SELECT FROM ONLY {name}"), None).await?;
        Self::find(connection, name).await?.ok_or_else(|| not_found(name))
    }

    pub fn is_heap(&self) -> bool {
        self.kind == 'r'
    }

    pub fn is_partitioned(&self) -> bool {
        self.kind == 'p'
    }

    /// The table in SQL, with its partitions and without the tables that inherit from it.
    pub fn own_rows(&self) -> String {
        if self.is_partitioned() { self.to_string() } else { format!("ONLY {self}") }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", Ident::new(&self.schema), Ident::new(&self.name))
    }
}

pub fn not_found(name: &str) -> Error {
    let message = format!("The table or view {name} cannot be found.");
    Error::analysis("TABLE_OR_VIEW_NOT_FOUND", message)
}

impl Column {
    /// Whether it holds a date or time with no zone.
    pub fn is_wall_clock(&self) -> bool {
        [Oid::TIMESTAMP, Oid::DATE, Oid::TIME].iter().any(|ty| ty.oid() == self.base_oid)
    }

    pub fn layout(&self) -> Layout {
        let scalar = match Oid::from_oid(self.base_oid) {
            Some(ty) => scalar(&ty),
            None if self.is_enum => Scalar::Verbatim,
            None => Scalar::Other,
        };
        let element = self.element_oid.map(|oid| Element { oid, delimiter: self.delimiter });
        Layout { scalar, element }
    }

    /// The type without its domains and its length, to which an explicit cast would cut a value.
    pub fn unconstrained_type(&self) -> String {
        format!("{}{}", self.base_name, if self.element_oid.is_some() { "[]" } else { "" })
    }
}

pub fn scalar(ty: &Oid) -> Scalar {
    match *ty {
        Oid::BOOL => Scalar::Bool,
        Oid::BIT | Oid::VARBIT => Scalar::Bits,
        Oid::INT2 => Scalar::Int2,
        Oid::INT4 => Scalar::Int4,
        Oid::INT8 => Scalar::Int8,
        Oid::OID => Scalar::Oid,
        Oid::FLOAT4 => Scalar::Float4,
        Oid::FLOAT8 => Scalar::Float8,
        Oid::NUMERIC => Scalar::Numeric,
        Oid::TEXT | Oid::VARCHAR | Oid::BPCHAR => Scalar::Text,
        Oid::JSON | Oid::NAME => Scalar::Verbatim,
        Oid::JSONB => Scalar::Jsonb,
        Oid::UUID => Scalar::Uuid,
        Oid::BYTEA => Scalar::Bytea,
        Oid::DATE => Scalar::Date,
        Oid::TIMESTAMP | Oid::TIMESTAMPTZ => Scalar::Timestamp,
        Oid::TIME => Scalar::Time,
        Oid::TIMETZ => Scalar::Timetz,
        Oid::INTERVAL => Scalar::Interval,
        _ => Scalar::Other,
    }
}
