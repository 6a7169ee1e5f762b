//! What the catalog says of the table that is written. `table.sql` asks it.

use std::fmt;

use postgres_types::Type as Oid;
use serde::Deserialize;

use crate::error::{Class, Error, Result};
use crate::postgres::SERIALIZATION_FAILURE;
use crate::postgres::codec::encode::{Element, Layout, Scalar};
use crate::postgres::connection::{Connection, Described, Row};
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
    pub has_triggers: bool,
    /// Whether the user has INSERT on the whole table, which `LOCK` asks for.
    pub may_insert: bool,
    /// Whether the user has UPDATE on some column, which locking a row asks for.
    pub may_update: bool,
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
    /// The type that a query's description gives it.
    described_oid: u32,
    /// `None` for a domain, which is described with its base type's.
    modifier: Option<i32>,
    /// Whether a cast from `text` calls another function than the type's own parser.
    has_own_cast: bool,
    is_enum: bool,
    element_oid: Option<u32>,
    delimiter: u8,
}

#[derive(Deserialize)]
pub struct UniqueKey {
    pub is_primary: bool,
    /// `NULLS NOT DISTINCT`
    pub equates_nulls: bool,
    /// Whether `=` can use its index. That takes the column's collation, and the search path.
    pub serves_equals: bool,
    pub columns: Vec<String>,
}

impl Table {
    /// Looks up a name in SQL, and takes no lock.
    pub async fn find(connection: &mut Connection, name: &str) -> Result<Option<Self>> {
        Self::parse(name, connection.query(&lookup(name)).await?)
    }

    /// Also keeps the table as it is until the transaction ends, since binary values of another
    /// type could be taken without a fault. Parsing a query locks it where `LOCK` is refused, but
    /// takes the snapshot first. A transaction that `keeps_snapshot` may thus see an old catalog.
    pub async fn hold(
        connection: &mut Connection,
        name: &str,
        keeps_snapshot: bool,
    ) -> Result<Self> {
        let query = format!("SELECT {} FROM ONLY {name}", if keeps_snapshot { "*" } else { "" });
        let (present, rows) = connection.describe(&query, Some(&lookup(name))).await?;
        let table = Self::parse(name, rows)?;
        table.filter(|table| !keeps_snapshot || table.has(&present)).ok_or_else(|| changed(name))
    }

    fn parse(name: &str, rows: Vec<Row>) -> Result<Option<Self>> {
        let Some(json) = rows.into_iter().flatten().next() else { return Ok(None) };
        serde_json::from_str(&json.ok_or_else(|| changed(name))?)
            .map_err(|error| Error::internal(format!("A catalog row is not valid: {error}.")))
    }

    fn has(&self, described: &[Described]) -> bool {
        self.columns.len() == described.len()
            && self.columns.iter().zip(described).all(|(column, described)| {
                column.name == described.name
                    && column.described_oid == described.type_oid
                    && column.modifier.is_none_or(|modifier| modifier == described.type_modifier)
            })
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

/// Gives no row if nothing has the name. Names are resolved as they are now, and the catalog is read
/// under a snapshot, so it gives NULL if the table was created or renamed in between.
fn lookup(name: &str) -> String {
    let (select, name) = (include_str!("table.sql"), Literal::text(name));
    format!(
        "SELECT ({select}) FROM pg_catalog.to_regclass({name}) AS named WHERE named IS NOT NULL"
    )
}

pub fn changed(name: &str) -> Error {
    let message = format!(
        "Another transaction altered, replaced or published the table {name} during the write. \
         Nothing was written. Run it again."
    );
    Error::plain(Class::Spark, message).with_sql_state(SERIALIZATION_FAILURE)
}

pub fn not_found(name: &str) -> Error {
    let message = format!("The table or view {name} cannot be found.");
    Error::analysis("TABLE_OR_VIEW_NOT_FOUND", message)
}

impl Column {
    /// Whether it holds instants, or else dates or times with no zone. `None` if it holds neither.
    pub fn is_zoned(&self) -> Option<bool> {
        match Oid::from_oid(self.base_oid)? {
            Oid::TIMESTAMPTZ | Oid::TIMETZ => Some(true),
            Oid::TIMESTAMP | Oid::DATE | Oid::TIME => Some(false),
            _ => None,
        }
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

    /// Whether it is no array, and has this type beneath its domains.
    pub fn is_of_type(&self, oid: Option<u32>) -> bool {
        self.element_oid.is_none() && oid == Some(self.base_oid)
    }

    /// Whether a string that is cast to [`Self::unconstrained_type`] and then assigned ends as it
    /// would under COPY. `'1'` is a day to `interval day`, and a second to `interval`.
    pub fn parses_as_cast(&self) -> bool {
        let is_interval = self.layout().scalar == Scalar::Interval;
        !self.has_own_cast && (!is_interval || self.type_name == self.unconstrained_type())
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
