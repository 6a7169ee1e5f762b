//! The Arrow fields that Spark gives to clients and to Python functions.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{self as at, DataType, TimeUnit};
use itertools::Itertools;

use super::types::{Field, Type};
use super::zone::Zone;

pub fn field(field: &Field, zone: Zone) -> at::Field {
    named_field(&field.name, field, &zone.to_string().into())
}

fn named_field(name: &str, field: &Field, zone: &Arc<str>) -> at::Field {
    let metadata = field.metadata.iter().map(|json| ("SPARK::metadata::json".into(), json.clone()));
    spark_field(name, &field.ty, field.nullable, zone)
        .with_metadata(metadata.collect::<HashMap<_, _>>())
}

fn spark_field(name: &str, ty: &Type, nullable: bool, zone: &Arc<str>) -> at::Field {
    let data_type = match ty {
        Type::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, Some(zone.clone())),
        Type::Array(element, nullable) => {
            DataType::List(Arc::new(spark_field("element", element, *nullable, zone)))
        }
        Type::Map(key, value, nullable) => {
            let key = spark_field("key", key, false, zone).with_nullable(false);
            let pair = vec![key, spark_field("value", value, *nullable, zone)];
            DataType::Map(Arc::new(at::Field::new_struct("entries", pair, false)), false)
        }
        Type::Struct(fields) => {
            let named = distinct_names(fields).zip(fields.iter());
            DataType::Struct(named.map(|(name, field)| named_field(&name, field, zone)).collect())
        }
        Type::Variant => {
            let part = |name| at::Field::new(name, DataType::Binary, false);
            let mark = HashMap::from([("variant".to_owned(), "true".to_owned())]);
            DataType::Struct(vec![part("value"), part("metadata").with_metadata(mark)].into())
        }
        other => other.arrow(),
    };
    at::Field::new(name, data_type, nullable || *ty == Type::Null)
}

/// Python reads a struct as a dictionary, so Spark numbers repeated names: `a_0`, `a_1`.
fn distinct_names(fields: &[Field]) -> impl Iterator<Item = String> {
    let totals = fields.iter().counts_by(|field| &field.name);
    let mut seen = HashMap::new();
    fields.iter().map(move |Field { name, .. }| match totals.get(name) {
        Some(1) => name.clone(),
        _ => format!("{name}_{}", seen.entry(name).and_modify(|n| *n += 1).or_insert(0)),
    })
}
