//! Sending tokio-postgres's prepared statements as the unnamed one.
//!
//! PgBouncer keeps a named statement on its backends for good, and finds it again by its text. Once
//! the table has gained a column, PostgreSQL refuses that statement to every client.

use bytes::{BufMut, BytesMut};

use super::wire::{HEADER, header};

/// Appends whole frames to `out`, without the names of their statements.
pub fn unname(mut frames: &[u8], out: &mut BytesMut) {
    while let Some((frame, rest)) = header(frames).and_then(|(_, n)| frames.split_at_checked(n)) {
        match without_name(frame) {
            Some((tag, before, after)) => {
                out.put_u8(tag);
                out.put_u32((HEADER - 1 + before.len() + after.len()) as u32);
                out.put_slice(before);
                out.put_slice(after);
            }
            None => out.put_slice(frame),
        }
        frames = rest;
    }
    out.put_slice(frames);
}

/// The tag, and the body on either side of the name.
fn without_name(frame: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (tag, body) = (*frame.first()?, frame.get(HEADER..)?);
    let start = match (tag, body.first()?) {
        // Parse
        (b'P', _) => 0,
        // Describe and Close, of a statement
        (b'D' | b'C', b'S') => 1,
        // Bind, which names its portal first
        (b'B', _) => memchr::memchr(0, body)? + 1,
        _ => return None,
    };
    let (before, named) = body.split_at_checked(start)?;
    Some((tag, before, named.get(memchr::memchr(0, named)?..)?))
}
