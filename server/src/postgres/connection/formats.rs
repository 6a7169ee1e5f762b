//! Asking for each column of a result in a format of its own. tokio-postgres asks for all in binary.

use std::borrow::Cow;

use bytes::BufMut;

use super::wire::{HEADER, header};
use crate::postgres::codec::WireFormat;

const BIND: u8 = b'B';
/// How tokio-postgres ends a Bind: one format, which is binary.
const ALL_BINARY: &[u8] = &[0, 1, 0, 1];

/// The same whole frames, with the formats moved into their first Bind if they have one.
pub fn with_formats<'a>(frames: &'a [u8], formats: &mut Option<Vec<WireFormat>>) -> Cow<'a, [u8]> {
    let Some(((before, body, after), formats)) =
        around_bind(frames).and_then(|parts| Some((parts, formats.take()?)))
    else {
        return frames.into();
    };
    let mut out = before.to_vec();
    out.put_u8(BIND);
    out.put_u32((HEADER - 1 + body.len() + 2 * (1 + formats.len())) as u32);
    out.put_slice(body);
    out.put_u16(formats.len() as u16);
    formats.into_iter().for_each(|format| out.put_u16(format as u16));
    out.put_slice(after);
    out.into()
}

/// The frames before the first Bind, its body up to the formats of the result, and the frames after.
fn around_bind(frames: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let mut start = 0;
    loop {
        let (before, rest) = frames.split_at_checked(start)?;
        let (tag, size) = header(rest)?;
        if tag == BIND {
            let (frame, after) = rest.split_at_checked(size)?;
            return Some((before, frame.get(HEADER..)?.strip_suffix(ALL_BINARY)?, after));
        }
        start += size;
    }
}
