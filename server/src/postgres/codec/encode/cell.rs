//! An Arrow array bound to the code that writes its values to one type of column.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::*;

use super::datum::{Datum, Scalar};
use super::{CopyFormat, Fault, Layout, array, binary, text};

pub type Put<'a> = Box<dyn Fn(usize, &mut Vec<u8>) -> Result<(), Fault> + Send + 'a>;

pub struct Cell<'a> {
    nulls: Option<NullBuffer>,
    /// Appends a row's value, with no length and no escapes.
    pub put: Put<'a>,
}

impl<'a> Cell<'a> {
    pub fn bind(values: &'a ArrayRef, layout: Layout, format: CopyFormat) -> Result<Self, Fault> {
        let put = match (values.as_list_opt(), layout.element) {
            (Some(lists), Some(element)) => array::bind(lists, layout.scalar, element, format)?,
            _ => Target { to: layout.scalar, format }.bind(values).ok_or(Fault::Mismatch)?,
        };
        Ok(Self { nulls: values.logical_nulls(), put })
    }

    #[inline(always)]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }
}

#[derive(Clone, Copy)]
struct Target {
    to: Scalar,
    format: CopyFormat,
}

impl Target {
    fn bind(self, array: &ArrayRef) -> Option<Put<'_>> {
        match array.data_type() {
            DataType::Null => Some(Box::new(|_, _| Err(Fault::Mismatch))),
            DataType::Boolean => {
                let array = array.as_boolean_opt()?;
                Some(self.each(move |row| Ok(Datum::Bool(array.value(row)))))
            }
            DataType::Int8 => self.fixed::<Int8Type>(array, |n| Datum::Int(n.into())),
            DataType::Int16 => self.fixed::<Int16Type>(array, |n| Datum::Int(n.into())),
            DataType::Int32 => self.fixed::<Int32Type>(array, |n| Datum::Int(n.into())),
            DataType::Int64 => self.fixed::<Int64Type>(array, Datum::Int),
            DataType::Float32 => self.fixed::<Float32Type>(array, Datum::Float4),
            DataType::Float64 => self.fixed::<Float64Type>(array, Datum::Float8),
            &DataType::Decimal128(_, scale) => {
                self.fixed::<Decimal128Type>(array, move |n| Datum::Decimal(n, scale.into()))
            }
            DataType::Utf8 => {
                let array = array.as_string_opt::<i32>()?;
                let has_zero = |bytes| memchr::memchr(0, bytes).is_some();
                let offsets = array.value_offsets();
                let span = *offsets.first()? as usize..*offsets.last()? as usize;
                let suspect = has_zero(array.value_data().get(span)?);
                Some(self.each(move |row| match array.value(row).as_bytes() {
                    text if suspect && has_zero(text) => Err(Fault::ZeroByte),
                    text => Ok(Datum::Text(text)),
                }))
            }
            DataType::Binary => {
                let array = array.as_binary_opt::<i32>()?;
                Some(self.each(move |row| Ok(Datum::Bytes(array.value(row)))))
            }
            DataType::Date32 => self.fixed::<Date32Type>(array, |days| Datum::Date(days.into())),
            DataType::Timestamp(..) => {
                self.fixed::<TimestampMicrosecondType>(array, Datum::Timestamp)
            }
            DataType::Time64(_) => {
                self.fixed::<Time64NanosecondType>(array, |nanos| Datum::Time(nanos / 1000))
            }
            DataType::Duration(_) => {
                self.fixed::<DurationMicrosecondType>(array, |micros| Datum::Interval(0, 0, micros))
            }
            DataType::Interval(IntervalUnit::YearMonth) => {
                self.fixed::<IntervalYearMonthType>(array, |months| Datum::Interval(months, 0, 0))
            }
            DataType::Interval(_) => self.fixed::<IntervalMonthDayNanoType>(array, |span| {
                Datum::Interval(span.months, span.days, span.nanoseconds / 1000)
            }),
            _ => None,
        }
    }

    fn fixed<'a, T: ArrowPrimitiveType>(
        self,
        array: &'a ArrayRef,
        datum: impl Fn(T::Native) -> Datum<'a> + Send + 'a,
    ) -> Option<Put<'a>> {
        let values: &[T::Native] = array.as_primitive_opt::<T>()?.values();
        Some(self.each(move |row| values.get(row).map(|n| datum(*n)).ok_or(Fault::Mismatch)))
    }

    fn each<'a>(self, read: impl Fn(usize) -> Result<Datum<'a>, Fault> + Send + 'a) -> Put<'a> {
        let Self { to, format } = self;
        match format {
            CopyFormat::Binary => {
                Box::new(move |row, out| binary::put(read(row)?.assign(to)?, to, out))
            }
            CopyFormat::Text => Box::new(move |row, out| {
                text::put(read(row)?.assign(to)?, to, out).map_err(|_| Fault::TooLarge)
            }),
        }
    }
}
