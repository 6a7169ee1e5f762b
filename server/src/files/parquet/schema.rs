//! The Spark schema of a Parquet file, and of several files together.

use std::sync::Arc;

use arrow::datatypes::{self as at, DataType, FieldRef, TimeUnit};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::basic::{ConvertedType, Type as Physical};
use datafusion::parquet::schema::types::ColumnDescPtr;
use itertools::Itertools;

use super::failure;
use super::source::Source;
use super::width::retyped;
use crate::error::{Class, Error, Result};
use crate::spark::import;
use crate::spark::settings::Settings;
use crate::spark::switch::{Switch, Switches};
use crate::spark::types::{Field, Type};

/// The footer entry in which Spark keeps its own schema, as JSON.
pub const SPARK_SCHEMA: &str = "org.apache.spark.sql.parquet.row.metadata";

/// Reads a footer. Like Spark, it pays no heed to the Arrow schema that pyarrow adds.
pub fn footer(file: &Source, binary_as_string: bool) -> Result<ArrowReaderMetadata> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let plain = ArrowReaderMetadata::load(file, options).map_err(|error| {
        let message = format!("It is not a whole Parquet file ({error}).");
        file.cause(Error::new(Class::Spark, "FAILED_READ_FILE.CANNOT_READ_FILE_FOOTER", message))
    })?;
    let mut leaves = plain.parquet_schema().columns().iter();
    let fields = plain.schema().fields().iter();
    let fields: at::Fields = fields.map(|f| hint(f, &mut leaves, binary_as_string)).collect();
    if fields == *plain.schema().fields() {
        return Ok(plain);
    }
    let options = ArrowReaderOptions::new().with_schema(Arc::new(at::Schema::new(fields)));
    ArrowReaderMetadata::try_new(plain.metadata().clone(), options).map_err(failure)
}

/// The type that INT96 is decoded to. Its zone is spelt as no other column's is, which tells it apart.
pub fn int96() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into()))
}

/// Asks for INT96 in microseconds, since nanoseconds span only the years 1677 to 2262.
fn hint(field: &FieldRef, leaves: &mut std::slice::Iter<ColumnDescPtr>, text: bool) -> FieldRef {
    retyped(field, &mut |own| match leaves
        .next()
        .map(|leaf| (leaf.physical_type(), leaf.converted_type()))
    {
        Some((Physical::INT96, _)) => int96(),
        Some((_, ConvertedType::ENUM)) => DataType::Utf8,
        _ if text && *own == DataType::Binary => DataType::Utf8,
        _ => own.clone(),
    })
}

pub fn entry<'a>(footer: &'a ArrowReaderMetadata, key: &str) -> Option<&'a str> {
    let entries = footer.metadata().file_metadata().key_value_metadata()?;
    Some(entries.iter().find(|entry| entry.key == key)?.value.as_deref().unwrap_or_default())
}

pub fn of(footer: &ArrowReaderMetadata, switches: Switches) -> Result<Type> {
    // A variant may be shredded into more fields, so it is read as the struct that it is stored as.
    if let Some(Ok(own)) = entry(footer, SPARK_SCHEMA).map(Type::from_json)
        && !own.contains(&|ty| *ty == Type::Variant)
    {
        return Ok(own);
    }
    let fields =
        footer.schema().fields().iter().map(|field| import::field(&inferred(field, switches)));
    Ok(without_void(&Type::Struct(fields.try_collect()?)))
}

/// The types that the session's settings give to timestamps.
fn inferred(field: &FieldRef, switches: Switches) -> FieldRef {
    let inner = |field: &FieldRef| inferred(field, switches);
    let ty = match field.data_type() {
        DataType::List(item) => DataType::List(inner(item)),
        DataType::Map(entries, sorted) => DataType::Map(inner(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        DataType::Timestamp(TimeUnit::Nanosecond, _) if switches.has(Switch::NanosAsLong) => {
            DataType::Int64
        }
        DataType::Timestamp(unit, None) if switches.has(Switch::NoParquetNtz) => {
            DataType::Timestamp(*unit, Some("UTC".into()))
        }
        own => own.clone(),
    };
    Arc::new(at::Field::clone(field).with_data_type(ty))
}

/// Refuses the settings that give INT96 another meaning, if the file has it.
pub fn check_int96(footer: &ArrowReaderMetadata, switches: Switches) -> Result<()> {
    let columns = footer.parquet_schema().columns();
    if columns.iter().any(|column| column.physical_type() == Physical::INT96) {
        switches.refuse(Switch::Int96AsBinary, "reading INT96")?;
        switches.refuse(Switch::Int96OfImpala, "reading INT96")?;
    }
    Ok(())
}

/// Spark reads a column of no type as the integers that Parquet stores it as.
fn without_void(ty: &Type) -> Type {
    match ty {
        Type::Null => Type::Int,
        Type::Array(element, _) => Type::array(without_void(element), true),
        Type::Map(key, value, _) => Type::map(without_void(key), without_void(value), true),
        Type::Struct(fields) => {
            Type::record(fields.iter().map(|f| Field { ty: without_void(&f.ty), ..f.clone() }))
        }
        other => other.clone(),
    }
}

pub fn merge(a: &Type, b: &Type, settings: &Settings) -> Result<Type> {
    Ok(match (a, b) {
        (Type::Struct(own), Type::Struct(others)) => {
            let mut fields = own.to_vec();
            for other in others.iter() {
                match fields.iter_mut().find(|own| settings.same_name(&own.name, &other.name)) {
                    Some(own) => {
                        let named = |cause: &str| format!("Column `{}`: {cause}", other.name);
                        let both = merge(&own.ty, &other.ty, settings);
                        own.ty = both.map_err(|error| error.map_message(named))?;
                    }
                    None => fields.push(other.clone()),
                }
            }
            Type::record(fields)
        }
        (Type::Array(a, _), Type::Array(b, _)) => Type::array(merge(a, b, settings)?, true),
        (Type::Map(k, a, _), Type::Map(l, b, _)) => {
            Type::map(merge(k, l, settings)?, merge(a, b, settings)?, true)
        }
        (Type::Decimal(p, s), Type::Decimal(q, t)) if s == t => Type::Decimal(*p.max(q), *s),
        (Type::Null, other) | (other, Type::Null) => other.clone(),
        _ if a == b => a.clone(),
        _ => {
            let message = format!("It is {} here and {} in another file.", b.sql(), a.sql());
            return Err(Error::new(Class::Spark, "CANNOT_MERGE_SCHEMAS", message));
        }
    })
}
