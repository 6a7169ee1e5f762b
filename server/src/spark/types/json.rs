//! Types in the JSON form of PySpark's `DataType.json()`.

use itertools::iproduct;
use serde_json::{Value as Json, json};

use super::{Field, Type};
use crate::error::{Class, Error, Result};

impl Type {
    pub fn from_json(text: &str) -> Result<Self> {
        read(&serde_json::from_str(text).map_err(|_| invalid(text))?)
    }

    pub fn to_json(&self) -> Json {
        match self {
            Self::Array(element, nulls) => {
                json!({ "type": "array", "elementType": element.to_json(), "containsNull": nulls })
            }
            Self::Map(key, value, nulls) => json!({
                "type": "map",
                "keyType": key.to_json(),
                "valueType": value.to_json(),
                "valueContainsNull": nulls,
            }),
            Self::Struct(fields) => {
                let field = |Field { name, ty, nullable, metadata }: &Field| {
                    let metadata = metadata.as_ref().and_then(|it| serde_json::from_str(it).ok());
                    let metadata = metadata.unwrap_or_else(|| json!({}));
                    json!({ "name": name, "type": ty.to_json(), "nullable": nullable, "metadata": metadata })
                };
                json!({ "type": "struct", "fields": fields.iter().map(field).collect::<Json>() })
            }
            other => other.json_name().into(),
        }
    }

    /// The name in JSON and in `printSchema`, without what is nested: `long`, `array`.
    pub fn json_name(&self) -> String {
        match self {
            Self::Byte => "byte",
            Self::Short => "short",
            Self::Int => "integer",
            Self::Long => "long",
            Self::Array(..) => "array",
            Self::Map(..) => "map",
            Self::Struct(_) => "struct",
            other => return other.to_string(),
        }
        .to_owned()
    }
}

fn read(json: &Json) -> Result<Type> {
    if let Some(name) = json.as_str() {
        return named(name);
    }
    let flag = |key: &str| json[key].as_bool().unwrap_or(true);
    Ok(match (json["type"].as_str(), json["fields"].as_array()) {
        (Some("array"), _) => Type::array(read(&json["elementType"])?, flag("containsNull")),
        (Some("map"), _) => {
            Type::map(read(&json["keyType"])?, read(&json["valueType"])?, flag("valueContainsNull"))
        }
        (Some("struct"), Some(fields)) => {
            Type::Struct(fields.iter().map(field).collect::<Result<_>>()?)
        }
        (Some("udt"), _) => return Err(Error::unsupported("user-defined types")),
        _ => return Err(invalid(json)),
    })
}

fn field(json: &Json) -> Result<Field> {
    let name = json["name"].as_str().ok_or_else(|| invalid(json))?;
    let metadata = &json["metadata"];
    if metadata.get("__COLLATIONS").is_some() {
        return Err(Error::unsupported(format_args!("the collation of column `{name}`")));
    }
    let metadata = metadata.as_object().filter(|map| !map.is_empty()).map(|_| metadata.to_string());
    let nullable = json["nullable"].as_bool().unwrap_or(true);
    Ok(Field { metadata, ..Field::new(name, read(&json["type"])?, nullable) })
}

fn named(name: &str) -> Result<Type> {
    use Type::*;
    let number = |text: &str| text.trim().parse::<i32>().map_err(|_| invalid(name));
    match name.strip_suffix(')').and_then(|call| call.split_once('(')) {
        Some(("char" | "varchar", _)) => return Ok(String),
        Some(("decimal", shape)) => {
            let (precision, scale) = shape.split_once(',').unwrap_or((shape, "0"));
            return Type::decimal(number(precision)?, number(scale)?);
        }
        _ if name == "decimal" => return Ok(Decimal(10, 0)),
        _ => {}
    }
    let spans = |fields| iproduct!(0..fields, 0..fields).filter(|(first, last)| first <= last);
    [Null, Boolean, Byte, Short, Int, Long, Float, Double, String, Binary]
        .into_iter()
        .chain([Date, Timestamp, TimestampNtz, Interval, Variant])
        .chain((0..=6).map(Time))
        .chain(spans(2).map(|(first, last)| YearMonth(first, last)))
        .chain(spans(4).map(|(first, last)| DayTime(first, last)))
        .find(|ty| ty.json_name() == name)
        .ok_or_else(|| invalid(name))
}

fn invalid(json: impl std::fmt::Display) -> Error {
    let message = format!("Failed to convert the JSON string '{json}' to a data type.");
    Error::new(Class::IllegalArgument, "INVALID_JSON_DATA_TYPE", message)
}
