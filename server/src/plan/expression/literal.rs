//! Literal messages to values.

use bigdecimal::{BigDecimal, ToPrimitive};
use sparkgres_proto::DataType;
use sparkgres_proto::expression::Literal;
use sparkgres_proto::expression::literal::specialized_array::ValueType;
use sparkgres_proto::expression::literal::{Decimal, LiteralType};

use crate::error::{Error, Result};
use crate::plan::resolver::required;
use crate::spark::cast::{Mode, cast_value};
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::Zone;

pub fn from_proto(literal: &Literal) -> Result<(Value, Type)> {
    let stated = literal.data_type.as_ref().map(Type::from_proto).transpose()?;
    decode(literal, stated)
}

/// A nested literal carries its type either in `data_type` or in its own fields, and its elements
/// may rely on the parent's.
fn decode(literal: &Literal, stated: Option<Type>) -> Result<(Value, Type)> {
    let own = |ty: &Option<DataType>| Type::from_proto(required(ty.as_ref(), "a literal's type")?);
    let all = |items: &[Literal], ty: &Type| -> Result<Vec<Value>> {
        items.iter().map(|item| element(item, ty)).collect()
    };
    Ok(match required(literal.literal_type.as_ref(), "a literal")? {
        LiteralType::Null(ty) if ty.kind.is_none() => (Value::Null, stated.unwrap_or(Type::Null)),
        LiteralType::Null(ty) => (Value::Null, Type::from_proto(ty)?),
        LiteralType::Binary(bytes) => (bytes.to_vec().into(), Type::Binary),
        LiteralType::Boolean(v) => ((*v).into(), Type::Boolean),
        LiteralType::Byte(v) => ((*v).into(), Type::Byte),
        LiteralType::Short(v) => ((*v).into(), Type::Short),
        LiteralType::Integer(v) => ((*v).into(), Type::Int),
        LiteralType::Long(v) => ((*v).into(), Type::Long),
        LiteralType::Float(v) => (f64::from(*v).into(), Type::Float),
        LiteralType::Double(v) => ((*v).into(), Type::Double),
        LiteralType::Decimal(v) => decimal(v)?,
        LiteralType::String(v) => (v.as_str().into(), Type::String),
        LiteralType::Date(v) => ((*v).into(), Type::Date),
        LiteralType::Timestamp(v) => ((*v).into(), Type::Timestamp),
        LiteralType::TimestampNtz(v) => ((*v).into(), Type::TimestampNtz),
        LiteralType::Time(v) => {
            (v.nano.into(), Type::Time(v.precision.unwrap_or(6).clamp(0, 6) as u8))
        }
        LiteralType::YearMonthInterval(v) => ((*v).into(), Type::YEAR_TO_MONTH),
        LiteralType::DayTimeInterval(v) => ((*v).into(), Type::DAY_TO_SECOND),
        LiteralType::CalendarInterval(v) => {
            let (months, days, micros) = (v.months, v.days, v.microseconds);
            (Value::Interval { months, days, micros }, Type::Interval)
        }
        LiteralType::Array(array) => match stated {
            Some(ref ty @ Type::Array(ref item, _)) => {
                (all(&array.elements, item)?.into(), ty.clone())
            }
            _ => {
                let item = own(&array.element_type)?;
                (all(&array.elements, &item)?.into(), Type::array(item, true))
            }
        },
        LiteralType::Map(map) => {
            let (key, item) = match stated {
                Some(Type::Map(key, item, _)) => ((*key).clone(), (*item).clone()),
                _ => (own(&map.key_type)?, own(&map.value_type)?),
            };
            let entries = all(&map.keys, &key)?.into_iter().zip(all(&map.values, &item)?);
            (Value::Map(entries.collect()), Type::map(key, item, true))
        }
        LiteralType::Struct(record) => {
            let ty = stated.map_or_else(|| own(&record.struct_type), Ok)?;
            let Type::Struct(fields) = &ty else {
                return Err(Error::invalid(format!("A struct literal cannot have the type {ty}.")));
            };
            let cells = record.elements.iter().zip(fields.iter());
            (Value::Struct(cells.map(|(cell, f)| element(cell, &f.ty)).collect::<Result<_>>()?), ty)
        }
        LiteralType::SpecializedArray(array) => {
            fn list<T: Into<Value>>(items: impl Iterator<Item = T>, ty: Type) -> (Value, Type) {
                (Value::List(items.map(Into::into).collect()), Type::array(ty, false))
            }
            match required(array.value_type.as_ref(), "an array literal")? {
                ValueType::Bools(v) => list(v.values.iter().copied(), Type::Boolean),
                ValueType::Ints(v) => list(v.values.iter().copied(), Type::Int),
                ValueType::Longs(v) => list(v.values.iter().copied(), Type::Long),
                ValueType::Floats(v) => list(v.values.iter().map(|v| f64::from(*v)), Type::Float),
                ValueType::Doubles(v) => list(v.values.iter().copied(), Type::Double),
                ValueType::Strings(v) => list(v.values.iter().cloned(), Type::String),
            }
        }
    })
}

fn element(literal: &Literal, ty: &Type) -> Result<Value> {
    let (value, own) = decode(literal, Some(ty.clone()))?;
    if own == *ty { Ok(value) } else { cast_value(&value, &own, ty, Mode::Ansi, Zone::UTC) }
}

/// The stated precision and scale are lower bounds: the type grows to hold the digits.
fn decimal(literal: &Decimal) -> Result<(Value, Type)> {
    let invalid = || Error::invalid(format!("'{}' is not a valid decimal.", literal.value));
    let number: BigDecimal = literal.value.parse().map_err(|_| invalid())?;
    let own_scale = i32::try_from(number.fractional_digit_count()).map_err(|_| invalid())?;
    let scale = own_scale.max(literal.scale.unwrap_or(0)).max(0);
    let digits = i32::try_from(number.digits()).map_err(|_| invalid())?;
    let needed = digits.saturating_add(scale.saturating_sub(own_scale));
    let ty = Type::decimal(needed.max(literal.precision.unwrap_or(0)).max(scale), scale)?;
    let (unscaled, _) = number.with_scale(scale.into()).into_bigint_and_scale();
    Ok((Value::Decimal(unscaled.to_i128().ok_or_else(invalid)?), ty))
}

pub fn to_proto(value: &Value, ty: &Type) -> Result<Literal> {
    use sparkgres_proto::expression::literal as lit;
    let all = |values: &mut dyn Iterator<Item = &Value>, ty: &Type| -> Result<Vec<Literal>> {
        values.map(|value| to_proto(value, ty)).collect()
    };
    let literal = match (value, ty) {
        (Value::Null, _) => LiteralType::Null(ty.to_proto()),
        (Value::Bool(v), _) => LiteralType::Boolean(*v),
        (Value::Int(v), Type::Byte) => LiteralType::Byte(*v as i32),
        (Value::Int(v), Type::Short) => LiteralType::Short(*v as i32),
        (Value::Int(v), Type::Int) => LiteralType::Integer(*v as i32),
        (Value::Int(v), Type::Date) => LiteralType::Date(*v as i32),
        (Value::Int(v), Type::Timestamp) => LiteralType::Timestamp(*v),
        (Value::Int(v), Type::TimestampNtz) => LiteralType::TimestampNtz(*v),
        (Value::Int(v), Type::Time(digits)) => {
            LiteralType::Time(lit::Time { nano: *v, precision: Some((*digits).into()) })
        }
        (Value::Int(v), Type::YearMonth(..)) => LiteralType::YearMonthInterval(*v as i32),
        (Value::Int(v), Type::DayTime(..)) => LiteralType::DayTimeInterval(*v),
        (Value::Int(v), _) => LiteralType::Long(*v),
        (Value::Float(v), Type::Float) => LiteralType::Float(*v as f32),
        (Value::Float(v), _) => LiteralType::Double(*v),
        (Value::Decimal(_), Type::Decimal(precision, scale)) => LiteralType::Decimal(Decimal {
            value: crate::spark::text::format(value, ty, Zone::UTC)?,
            precision: Some((*precision).into()),
            scale: Some((*scale).into()),
        }),
        (Value::Str(v), _) => LiteralType::String(v.clone()),
        (Value::Bytes(v), _) => LiteralType::Binary(v.clone().into()),
        (&Value::Interval { months, days, micros }, _) => {
            LiteralType::CalendarInterval(lit::CalendarInterval {
                months,
                days,
                microseconds: micros,
            })
        }
        (Value::List(items), Type::Array(item, _)) => LiteralType::Array(lit::Array {
            element_type: Some(item.to_proto()),
            elements: all(&mut items.iter(), item)?,
        }),
        (Value::Map(entries), Type::Map(key, item, _)) => LiteralType::Map(lit::Map {
            key_type: Some(key.to_proto()),
            value_type: Some(item.to_proto()),
            keys: all(&mut entries.iter().map(|entry| &entry.0), key)?,
            values: all(&mut entries.iter().map(|entry| &entry.1), item)?,
        }),
        (Value::Struct(cells), Type::Struct(fields)) => LiteralType::Struct(lit::Struct {
            struct_type: Some(ty.to_proto()),
            elements: cells
                .iter()
                .zip(fields.iter())
                .map(|(cell, f)| to_proto(cell, &f.ty))
                .collect::<Result<_>>()?,
        }),
        _ => return Err(Error::internal(format!("A value is not of the type {ty}."))),
    };
    Ok(Literal { data_type: Some(ty.to_proto()), literal_type: Some(literal) })
}
