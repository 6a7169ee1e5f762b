//! Types to and from their Connect messages.

use sparkgres_proto::DataType;
use sparkgres_proto::data_type::{self as dt, Kind};

use super::{Field, MAX_PRECISION, Type};
use crate::error::{Class, Error, Result};

/// Arrow's readers, PySpark's among them, refuse deeper types.
const MAX_DEPTH: usize = 64;

impl Type {
    /// `CHAR(n)` and `VARCHAR(n)` read as `STRING`, as they do in Spark's results.
    pub fn from_proto(message: &DataType) -> Result<Self> {
        Self::at_depth(message, 0)
    }

    fn at_depth(message: &DataType, depth: usize) -> Result<Self> {
        if depth > MAX_DEPTH {
            return Err(Error::invalid(format!(
                "A data type is nested more than {MAX_DEPTH} levels deep."
            )));
        }
        let nested =
            |message: Option<&DataType>| Self::at_depth(message.ok_or_else(missing)?, depth + 1);
        Ok(match message.kind.as_ref().ok_or_else(missing)? {
            Kind::Null(_) => Self::Null,
            Kind::Binary(_) => Self::Binary,
            Kind::Boolean(_) => Self::Boolean,
            Kind::Byte(_) => Self::Byte,
            Kind::Short(_) => Self::Short,
            Kind::Integer(_) => Self::Int,
            Kind::Long(_) => Self::Long,
            Kind::Float(_) => Self::Float,
            Kind::Double(_) => Self::Double,
            Kind::Decimal(d) => Self::decimal(d.precision.unwrap_or(10), d.scale.unwrap_or(0))?,
            Kind::String(s) if !matches!(s.collation.as_str(), "" | "UTF8_BINARY") => {
                return Err(Error::unsupported(format_args!("the collation {}", s.collation)));
            }
            Kind::String(_) | Kind::Char(_) | Kind::VarChar(_) => Self::String,
            Kind::Date(_) => Self::Date,
            Kind::Timestamp(_) => Self::Timestamp,
            Kind::TimestampNtz(_) => Self::TimestampNtz,
            Kind::Time(t) => Self::Time(t.precision.unwrap_or(6).clamp(0, 6) as u8),
            Kind::CalendarInterval(_) => Self::Interval,
            Kind::YearMonthInterval(i) => {
                let (first, last) = interval_fields(i.start_field, i.end_field, 1)?;
                Self::YearMonth(first, last)
            }
            Kind::DayTimeInterval(i) => {
                let (first, last) = interval_fields(i.start_field, i.end_field, 3)?;
                Self::DayTime(first, last)
            }
            Kind::Array(a) => Self::array(nested(a.element_type.as_deref())?, a.contains_null),
            Kind::Map(m) => Self::map(
                nested(m.key_type.as_deref())?,
                nested(m.value_type.as_deref())?,
                m.value_contains_null,
            ),
            Kind::Struct(s) => {
                let field = |f: &dt::StructField| {
                    let metadata = f.metadata.clone().filter(|json| !matches!(&**json, "" | "{}"));
                    let ty = nested(f.data_type.as_ref())?;
                    Ok(Field { metadata, ..Field::new(&f.name, ty, f.nullable) })
                };
                Self::Struct(s.fields.iter().map(field).collect::<Result<_>>()?)
            }
            Kind::Unparsed(_) => return Err(Error::unsupported("unparsed types")),
            Kind::Variant(_) => Self::Variant,
            Kind::Udt(_) => return Err(Error::unsupported("user-defined types")),
            Kind::Geometry(_) | Kind::Geography(_) => {
                return Err(Error::unsupported("geospatial types"));
            }
        })
    }

    /// A decimal type from a precision and scale that a user gave.
    pub fn decimal(precision: i32, scale: i32) -> Result<Self> {
        if precision > i32::from(MAX_PRECISION) {
            let message = format!("Decimal precision {precision} exceeds max precision 38.");
            let condition = "DECIMAL_PRECISION_EXCEEDS_MAX_PRECISION";
            return Err(Error::new(Class::Arithmetic, condition, message));
        }
        if precision < 1 || !(0..=precision).contains(&scale) {
            let message = format!("DECIMAL({precision},{scale}) needs 0 <= scale <= precision.");
            return Err(Error::plain(Class::Analysis, message));
        }
        Ok(Self::Decimal(precision as u8, scale as u8))
    }

    pub fn to_proto(&self) -> DataType {
        let number = |n: &u8| Some(i32::from(*n));
        let nested = |ty: &Self| Some(Box::new(ty.to_proto()));
        let kind = match self {
            Self::Null => Kind::Null(dt::Null {}),
            Self::Boolean => Kind::Boolean(dt::Boolean {}),
            Self::Byte => Kind::Byte(dt::Byte {}),
            Self::Short => Kind::Short(dt::Short {}),
            Self::Int => Kind::Integer(dt::Integer {}),
            Self::Long => Kind::Long(dt::Long {}),
            Self::Float => Kind::Float(dt::Float {}),
            Self::Double => Kind::Double(dt::Double {}),
            Self::Decimal(precision, scale) => {
                Kind::Decimal(dt::Decimal { precision: number(precision), scale: number(scale) })
            }
            Self::String => Kind::String(dt::String { collation: "UTF8_BINARY".into() }),
            Self::Binary => Kind::Binary(dt::Binary {}),
            Self::Date => Kind::Date(dt::Date {}),
            Self::Timestamp => Kind::Timestamp(dt::Timestamp {}),
            Self::TimestampNtz => Kind::TimestampNtz(dt::TimestampNtz {}),
            Self::Time(precision) => Kind::Time(dt::Time { precision: number(precision) }),
            Self::YearMonth(first, last) => Kind::YearMonthInterval(dt::YearMonthInterval {
                start_field: number(first),
                end_field: number(last),
            }),
            Self::DayTime(first, last) => Kind::DayTimeInterval(dt::DayTimeInterval {
                start_field: number(first),
                end_field: number(last),
            }),
            Self::Variant => Kind::Variant(dt::Variant {}),
            Self::Interval => Kind::CalendarInterval(dt::CalendarInterval {}),
            Self::Array(element, contains_null) => Kind::Array(Box::new(dt::Array {
                element_type: nested(element),
                contains_null: *contains_null,
            })),
            Self::Map(key, value, contains_null) => Kind::Map(Box::new(dt::Map {
                key_type: nested(key),
                value_type: nested(value),
                value_contains_null: *contains_null,
            })),
            Self::Struct(fields) => {
                let field = |f: &Field| dt::StructField {
                    name: f.name.clone(),
                    data_type: Some(f.ty.to_proto()),
                    nullable: f.nullable,
                    metadata: f.metadata.clone(),
                };
                Kind::Struct(dt::Struct { fields: fields.iter().map(field).collect() })
            }
        };
        DataType { kind: Some(kind) }
    }
}

fn missing() -> Error {
    Error::invalid("The plan holds a data type that is empty or unknown to this server.")
}

fn interval_fields(first: Option<i32>, last: Option<i32>, finest: i32) -> Result<(u8, u8)> {
    let (first, last) = (first.unwrap_or(0), last.or(first).unwrap_or(finest));
    match 0 <= first && first <= last && last <= finest {
        true => Ok((first as u8, last as u8)),
        false => Err(Error::invalid(format!("No interval runs from field {first} to {last}."))),
    }
}
