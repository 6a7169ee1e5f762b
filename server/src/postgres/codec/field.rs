//! What the decoders of all types share: cutting a field from a row, and tracking NULLs.

use arrow::array::{ArrayRef, BooleanBufferBuilder};
use arrow::buffer::NullBuffer;

/// Why a value cannot be read. It is small so that the hot loops pass it in a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Malformed,
    TooManyDigits,
    NotFinite,
    TooLate,
    /// An array has this many dimensions, and its column another number.
    Dimensions(u8),
}

pub trait Decoder: Send {
    /// Takes the first field of each cursor, and moves the cursor past it.
    fn decode(&mut self, cursors: &mut [&[u8]]) -> Result<(), Fault>;

    fn finish(&mut self) -> Result<ArrayRef, Fault>;
}

#[inline(always)]
pub fn take<const N: usize>(cursor: &mut &[u8]) -> Result<[u8; N], Fault> {
    let (bytes, rest) = cursor.split_first_chunk().ok_or(Fault::Malformed)?;
    *cursor = rest;
    Ok(*bytes)
}

/// A length and that many bytes, or `None` for NULL.
#[inline(always)]
pub fn take_field<'a>(cursor: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Fault> {
    match u32::from_be_bytes(take(cursor)?) {
        u32::MAX => Ok(None),
        length => cursor.split_off(..length as usize).map(Some).ok_or(Fault::Malformed),
    }
}

/// Takes a buffer, and leaves one with room for a batch as large.
pub fn renew<T>(buffer: &mut Vec<T>) -> Vec<T> {
    const MOST_BYTES: usize = 4 << 20;
    let room = (buffer.len() + buffer.len() / 4).min(MOST_BYTES / size_of::<T>().max(1));
    std::mem::replace(buffer, Vec::with_capacity(room))
}

/// The positions of the NULLs, so that other values cost nothing.
#[derive(Default)]
pub struct Nulls(Vec<usize>);

impl Nulls {
    #[inline]
    pub fn mark(&mut self, position: usize) {
        self.0.push(position);
    }

    pub fn finish(&mut self, length: usize) -> Option<NullBuffer> {
        if self.0.is_empty() {
            return None;
        }
        let mut valid = BooleanBufferBuilder::new(length);
        valid.append_n(length, true);
        self.0.drain(..).for_each(|position| valid.set_bit(position, false));
        Some(valid.finish().into())
    }
}
