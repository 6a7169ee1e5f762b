//! Strings and binary values. UTF-8 is checked once for a whole column, by Arrow.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{ArrayRef, GenericByteArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::ByteArrayType;
use uuid::Uuid;

use super::field::{Decoder, Fault, Nulls, renew, take_field};

/// Where each value of a string or list column ends.
pub struct Offsets(Vec<i32>);

impl Offsets {
    pub fn new() -> Self {
        Self(vec![0])
    }

    pub fn count(&self) -> usize {
        self.0.len() - 1
    }

    pub fn end(&self) -> usize {
        self.0.last().map_or(0, |end| *end as usize)
    }

    #[inline(always)]
    pub fn push(&mut self, end: usize) -> Result<(), Fault> {
        self.0.push(i32::try_from(end).map_err(|_| Fault::Malformed)?);
        Ok(())
    }

    pub fn finish(&mut self) -> OffsetBuffer<i32> {
        let offsets = renew(&mut self.0);
        self.0.push(0);
        OffsetBuffer::new(offsets.into())
    }
}

struct Bytes<T, F> {
    append: F,
    offsets: Offsets,
    values: Vec<u8>,
    nulls: Nulls,
    ty: PhantomData<T>,
}

pub fn decoder<T: ByteArrayType<Offset = i32>>(
    append: impl Fn(&[u8], &mut Vec<u8>) -> Result<(), Fault> + Send + 'static,
) -> Box<dyn Decoder> {
    let (values, nulls, ty) = Default::default();
    Box::new(Bytes::<T, _> { append, offsets: Offsets::new(), values, nulls, ty })
}

impl<T, F> Decoder for Bytes<T, F>
where
    T: ByteArrayType<Offset = i32>,
    F: Fn(&[u8], &mut Vec<u8>) -> Result<(), Fault> + Send,
{
    fn decode(&mut self, cursors: &mut [&[u8]]) -> Result<(), Fault> {
        for cursor in cursors {
            match take_field(cursor)? {
                Some(bytes) => (self.append)(bytes, &mut self.values)?,
                None => self.nulls.mark(self.offsets.count()),
            }
            self.offsets.push(self.values.len())?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        let nulls = self.nulls.finish(self.offsets.count());
        let values = arrow::buffer::Buffer::from_vec(renew(&mut self.values));
        let array = GenericByteArray::<T>::try_new(self.offsets.finish(), values, nulls);
        Ok(Arc::new(array.map_err(|_| Fault::Malformed)?))
    }
}

#[inline]
pub fn verbatim(bytes: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
    out.extend_from_slice(bytes);
    Ok(())
}

/// A version byte, and the text.
#[inline]
pub fn jsonb(bytes: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
    verbatim(bytes.strip_prefix(&[1]).ok_or(Fault::Malformed)?, out)
}

#[inline]
pub fn uuid(bytes: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
    let uuid = Uuid::from_slice(bytes).map_err(|_| Fault::Malformed)?;
    verbatim(uuid.hyphenated().encode_lower(&mut Uuid::encode_buffer()).as_bytes(), out)
}
