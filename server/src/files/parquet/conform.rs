//! A column as one file stores it, to the type that the table gives it. Fields match by name, and
//! a type may only widen.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Fields, Int64Type, TimeUnit};
use itertools::Itertools;

use super::rebase::Calendar;
use super::schema::int96;
use crate::error::{Class, Error, Result};
use crate::spark::cast::decimal;
use crate::spark::import;
use crate::spark::settings::Settings;
use crate::spark::types::{Field, Type};

pub struct Conform {
    pub settings: Settings,
    pub calendar: Calendar,
}

impl Conform {
    pub fn find(&self, stored: &Fields, name: &str) -> Result<Option<usize>> {
        let found = stored.iter().positions(|field| self.settings.same_name(field.name(), name));
        found.at_most_one().map_err(|_| {
            Error::invalid(format!("Several columns match `{name}`. Set spark.sql.caseSensitive."))
        })
    }

    pub fn array(&self, input: &ArrayRef, ty: &Type, name: &str) -> Result<ArrayRef> {
        Ok(match (input.data_type(), ty, ty.arrow()) {
            (DataType::Null, _, to) | (_, Type::Null, to) => new_null_array(&to, input.len()),
            (DataType::List(_), Type::Array(element, _), DataType::List(item)) => {
                let list = input.as_list::<i32>();
                let values = self.array(list.values(), element, name)?;
                let (offsets, nulls) = (list.offsets().clone(), list.nulls().cloned());
                Arc::new(ListArray::try_new(item, offsets, values, nulls)?)
            }
            (DataType::Map(..), Type::Map(key, value, _), DataType::Map(entry, _)) => {
                let (map, DataType::Struct(pair)) = (input.as_map(), entry.data_type()) else {
                    return Err(mismatch(input, ty, name));
                };
                let keys = self.array(map.keys(), key, name)?;
                let values = self.array(map.values(), value, name)?;
                let entries = StructArray::try_new(pair.clone(), vec![keys, values], None)?;
                let (offsets, nulls) = (map.offsets().clone(), map.nulls().cloned());
                Arc::new(MapArray::try_new(entry, offsets, entries, nulls, false)?)
            }
            (DataType::Struct(stored), Type::Struct(fields), DataType::Struct(to)) => {
                let column = |field: &Field| match self.find(stored, &field.name)? {
                    Some(at) => {
                        let name = format!("{name}.{}", field.name);
                        self.array(input.as_struct().column(at), &field.ty, &name)
                    }
                    None => Ok(new_null_array(&field.ty.arrow(), input.len())),
                };
                let (columns, nulls) = (fields.iter().map(column).try_collect()?, input.nulls());
                Arc::new(StructArray::try_new_with_length(
                    to,
                    columns,
                    nulls.cloned(),
                    input.len(),
                )?)
            }
            _ => self.leaf(input, ty, name)?,
        })
    }

    fn leaf(&self, input: &ArrayRef, ty: &Type, name: &str) -> Result<ArrayRef> {
        if !reads_as(&import::ty(input.data_type())?, ty) {
            return Err(mismatch(input, ty, name));
        }
        if let DataType::Timestamp(TimeUnit::Nanosecond, _) = input.data_type()
            && *ty != Type::Long
            && integers(input)?.iter().flatten().any(|nanos| nanos % 1000 != 0)
        {
            return Err(Error::invalid(format!(
                "Column `{name}` holds nanoseconds, which a timestamp would lose. Read it with a \
                 schema that makes it a BIGINT."
            )));
        }
        let import = |array: &ArrayRef| {
            import::array(array, ty).map_err(|error| {
                Error::invalid(format!("Column `{name}` does not fit {}: {error}", ty.sql()))
            })
        };
        match (input.data_type(), ty) {
            (DataType::Date32, Type::Date | Type::TimestampNtz) => {
                import(&self.calendar.read(input.clone(), false, name)?)
            }
            (stored, Type::Timestamp) => {
                self.calendar.read(import(input)?, *stored == int96(), name)
            }
            _ => import(input),
        }
    }
}

fn integers(array: &ArrayRef) -> Result<arrow::array::Int64Array> {
    Ok(cast(array, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

fn reads_as(stored: &Type, wanted: &Type) -> bool {
    use Type::*;
    match (stored, wanted) {
        (Byte | Short | Int, Byte | Short | Int | Long | Double | YearMonth(..)) => true,
        (Long, DayTime(..)) | (Float, Double) | (Date, TimestampNtz | Int) => true,
        (Timestamp | TimestampNtz, Timestamp | TimestampNtz | Long) => true,
        (String, Binary) | (Binary, String) | (Time(_), Time(_)) => true,
        (_, Decimal(precision, scale)) => decimal::shape(stored).is_some_and(|(digits, places)| {
            !stored.is_floating() && places <= *scale && digits - places <= precision - scale
        }),
        _ => stored == wanted,
    }
}

fn mismatch(input: &ArrayRef, wanted: &Type, name: &str) -> Error {
    let stored = import::ty(input.data_type()).map_or("another type".into(), |ty| ty.sql());
    let message = format!("Column `{name}` is {stored} there, but {} is expected.", wanted.sql());
    Error::new(Class::Spark, "FAILED_READ_FILE.PARQUET_COLUMN_DATA_TYPE_MISMATCH", message)
}
