//! Values of a fixed size in Arrow: numbers, booleans, dates and times.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanBuilder, NullArray, PrimitiveArray, make_array};
use arrow::datatypes::{ArrowPrimitiveType, DataType};

use super::field::{Decoder, Fault, Nulls, renew, take, take_field};
use crate::spark::zone::{MICROS_PER_DAY, MICROS_PER_SECOND};

/// From 1970-01-01 to PostgreSQL's epoch, 2000-01-01.
pub const EPOCH_DAYS: i32 = 10_957;
/// What Spark reads `-infinity` and `infinity` as: 0001-01-03 and 9999-12-31.
pub const DATE_RANGE: (i32, i32) = (-719_160, 2_932_896);
/// The same for timestamps, where the later is a millisecond before the year 10000.
pub const TIMESTAMP_RANGE: (i64, i64) = (-62_135_424_000_000_000, 253_402_300_799_999_000);

struct Fixed<T: ArrowPrimitiveType, F> {
    ty: DataType,
    read: F,
    values: Vec<T::Native>,
    nulls: Nulls,
}

pub fn decoder<T: ArrowPrimitiveType>(
    ty: DataType,
    read: impl Fn(&[u8]) -> Result<T::Native, Fault> + Send + 'static,
) -> Box<dyn Decoder> {
    Box::new(Fixed::<T, _> { ty, read, values: Vec::new(), nulls: Nulls::default() })
}

impl<T, F> Decoder for Fixed<T, F>
where
    T: ArrowPrimitiveType,
    F: Fn(&[u8]) -> Result<T::Native, Fault> + Send,
{
    fn decode(&mut self, cursors: &mut [&[u8]]) -> Result<(), Fault> {
        let start = self.values.len();
        self.values.resize(start + cursors.len(), T::Native::default());
        let values = self.values.iter_mut().enumerate().skip(start);
        for ((position, value), cursor) in values.zip(cursors) {
            match take_field(cursor)? {
                Some(bytes) => *value = (self.read)(bytes)?,
                None => self.nulls.mark(position),
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        let nulls = self.nulls.finish(self.values.len());
        let array = PrimitiveArray::<T>::new(renew(&mut self.values).into(), nulls);
        Ok(make_array(array.with_data_type(self.ty.clone()).into()))
    }
}

struct Booleans<F>(F, BooleanBuilder);

pub fn booleans(read: impl Fn(&[u8]) -> Result<bool, Fault> + Send + 'static) -> Box<dyn Decoder> {
    Box::new(Booleans(read, BooleanBuilder::new()))
}

impl<F: Fn(&[u8]) -> Result<bool, Fault> + Send> Decoder for Booleans<F> {
    fn decode(&mut self, cursors: &mut [&[u8]]) -> Result<(), Fault> {
        for cursor in cursors {
            self.1.append_option(take_field(cursor)?.map(&self.0).transpose()?);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        Ok(Arc::new(self.1.finish()))
    }
}

struct Voids(usize);

pub fn voids() -> Box<dyn Decoder> {
    Box::new(Voids(0))
}

impl Decoder for Voids {
    fn decode(&mut self, cursors: &mut [&[u8]]) -> Result<(), Fault> {
        self.0 += cursors.len();
        cursors.iter_mut().try_for_each(|cursor| take_field(cursor).map(drop))
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        Ok(Arc::new(NullArray::new(std::mem::take(&mut self.0))))
    }
}

#[inline(always)]
fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N], Fault> {
    bytes.try_into().map_err(|_| Fault::Malformed)
}

#[inline]
pub fn boolean(bytes: &[u8]) -> Result<bool, Fault> {
    exactly(bytes).map(|[byte]| byte != 0)
}

/// A count of bits, and the bits from the high end.
#[inline]
pub fn bit(bytes: &[u8]) -> Result<bool, Fault> {
    match bytes {
        [0, 0, 0, 1, bits] => Ok(bits & 0x80 != 0),
        _ => Err(Fault::Malformed),
    }
}

#[inline]
pub fn int2(bytes: &[u8]) -> Result<i16, Fault> {
    exactly(bytes).map(i16::from_be_bytes)
}

#[inline]
pub fn int4(bytes: &[u8]) -> Result<i32, Fault> {
    exactly(bytes).map(i32::from_be_bytes)
}

#[inline]
pub fn int8(bytes: &[u8]) -> Result<i64, Fault> {
    exactly(bytes).map(i64::from_be_bytes)
}

/// Arrow orders NaNs by their bits, so all become the one that sorts last.
#[inline]
pub fn float4(bytes: &[u8]) -> Result<f32, Fault> {
    exactly(bytes).map(f32::from_be_bytes).map(|v| if v.is_nan() { f32::NAN } else { v })
}

#[inline]
pub fn float8(bytes: &[u8]) -> Result<f64, Fault> {
    exactly(bytes).map(f64::from_be_bytes).map(|v| if v.is_nan() { f64::NAN } else { v })
}

#[inline]
pub fn date(bytes: &[u8]) -> Result<i32, Fault> {
    match int4(bytes)? {
        i32::MIN => Ok(DATE_RANGE.0),
        i32::MAX => Ok(DATE_RANGE.1),
        days => days.checked_add(EPOCH_DAYS).ok_or(Fault::TooLate),
    }
}

#[inline]
pub fn timestamp(bytes: &[u8]) -> Result<i64, Fault> {
    match int8(bytes)? {
        i64::MIN => Ok(TIMESTAMP_RANGE.0),
        i64::MAX => Ok(TIMESTAMP_RANGE.1),
        micros => micros.checked_add(i64::from(EPOCH_DAYS) * MICROS_PER_DAY).ok_or(Fault::TooLate),
    }
}

/// A time of day, and its zone in seconds west of UTC.
#[inline]
pub fn timetz(mut bytes: &[u8]) -> Result<i64, Fault> {
    let time = i64::from_be_bytes(take(&mut bytes)?);
    time.checked_add(i64::from(int4(bytes)?) * MICROS_PER_SECOND).ok_or(Fault::Malformed)
}
