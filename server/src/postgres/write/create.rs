//! New tables, with the column types that Spark would give them.

use itertools::Itertools;
use postgres_types::Type as Oid;
use sparkgres_proto::data_type::Kind;

use super::{Task, columns, table, upsert};
use crate::error::{Class, Error, Result};
use crate::postgres::codec::encode::{Element, Layout};
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Ident, Literal};
use crate::spark::switch::Switch;
use crate::spark::types::Type;

pub async fn create(task: &Task, connection: &mut Connection, name: &str) -> Result<()> {
    let extra = task.options.table_options.iter().join("");
    connection.query(&format!("CREATE TABLE {name} ({}) {extra}", definition(task)?)).await?;
    if let Some(comment) = &task.options.comment {
        connection.query(&format!("COMMENT ON TABLE {name} IS {}", Literal::text(comment))).await?;
    }
    Ok(())
}

/// What goes between the parentheses of `CREATE TABLE`.
pub fn definition(task: &Task) -> Result<String> {
    let (fields, settings) = (&task.fields, task.scope.settings());
    columns::check_distinct(fields.iter().map(|field| field.name.as_str()))?;
    let mut types = vec![None; fields.len()];
    for (name, given) in &task.options.column_types {
        let names = fields.iter().map(|field| field.name.as_str());
        let slot = columns::position(names, name, settings)?.and_then(|at| types.get_mut(at));
        let slot = slot.ok_or_else(|| {
            let schema = Type::record(fields.iter().cloned());
            let message = format!(
                "createTableColumnTypes option column {name} not found in schema {schema}."
            );
            Error::plain(Class::Analysis, message)
        })?;
        let ty = match &given.kind {
            Some(Kind::Char(ty)) => format!("char({})", ty.length),
            Some(Kind::VarChar(ty)) => format!("varchar({})", ty.length),
            _ => natural_type(name, &Type::from_proto(given)?)?.0,
        };
        if slot.replace(ty).is_some() {
            return Err(columns::duplicate(name));
        }
    }
    let mut parts = Vec::new();
    for (field, given) in fields.iter().zip(types) {
        let given =
            given.or_else(|| task.json_columns.contains(&field.name).then(|| "jsonb".into()));
        let ty = given.map_or_else(|| natural_type(&field.name, &field.ty).map(|ty| ty.0), Ok)?;
        let is_old = settings.switches.has(Switch::OldPostgresTimestamps);
        let ty = if is_old { ty.replace("timestamptz", "timestamp") } else { ty };
        let constraint = if field.nullable { "" } else { " NOT NULL" };
        parts.push(format!("{} {ty}{constraint}", Ident::new(&field.name)));
    }
    if let Some(key) = &task.options.upsert {
        let names = fields.iter().map(|field| field.name.as_str()).collect_vec();
        parts.push(format!("PRIMARY KEY ({})", upsert::key_among(task, key, &names)?.join(", ")));
    }
    Ok(parts.join(", "))
}

/// The type in PostgreSQL that holds every value of one of Spark's.
pub fn natural_type(column: &str, ty: &Type) -> Result<(String, Layout)> {
    let (mut leaf, mut brackets) = (ty, String::new());
    while let Type::Array(element, _) = leaf {
        (leaf, brackets) = (element, brackets + "[]");
    }
    let (oid, modifier) = match leaf {
        Type::Boolean => (Oid::BOOL, None),
        Type::Byte | Type::Short => (Oid::INT2, None),
        Type::Int => (Oid::INT4, None),
        Type::Long => (Oid::INT8, None),
        Type::Float => (Oid::FLOAT4, None),
        Type::Double => (Oid::FLOAT8, None),
        Type::Decimal(precision, scale) => (Oid::NUMERIC, Some(format!("({precision},{scale})"))),
        Type::String => (Oid::TEXT, None),
        Type::Binary => (Oid::BYTEA, None),
        Type::Date => (Oid::DATE, None),
        Type::Timestamp => (Oid::TIMESTAMPTZ, None),
        Type::TimestampNtz => (Oid::TIMESTAMP, None),
        Type::Time(precision) => (Oid::TIME, Some(format!("({precision})"))),
        Type::YearMonth(..) | Type::DayTime(..) | Type::Interval => (Oid::INTERVAL, None),
        Type::Null | Type::Array(..) | Type::Map(..) | Type::Struct(_) | Type::Variant => {
            let advice = if *leaf == Type::Null { "cast" } else { "to_json" };
            return Err(Error::invalid(format!(
                "Can't get JDBC type for {ty}. Convert column `{column}` with {advice}() first."
            )));
        }
    };
    let element = (!brackets.is_empty()).then_some(Element { oid: oid.oid(), delimiter: b',' });
    let name = format!("{}{}{brackets}", oid.name(), modifier.unwrap_or_default());
    Ok((name, Layout { scalar: table::scalar(&oid), element }))
}
