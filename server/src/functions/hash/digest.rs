//! Checksums and cryptographic digests.

use arrow::array::Int64Array;
use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use crate::error::Result;
use crate::functions::Function;
use crate::functions::string::cells::{Output, reader, text};
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("md5", 1..=1, |call| {
        text(call.expect(&[Type::Binary])?, |row, out| digest::<Md5>(row.bytes(0), out))
    }),
    Function::scalar("sha1 sha", 1..=1, |call| {
        text(call.expect(&[Type::Binary])?, |row, out| digest::<Sha1>(row.bytes(0), out))
    }),
    Function::scalar("sha2", 2..=2, |call| {
        let result = text(call.expect(&[Type::Binary, Type::Int])?, |row, out| match row.int(1) {
            224 => digest::<Sha224>(row.bytes(0), out),
            0 | 256 => digest::<Sha256>(row.bytes(0), out),
            384 => digest::<Sha384>(row.bytes(0), out),
            512 => digest::<Sha512>(row.bytes(0), out),
            _ => out.push_or_null(None::<&str>),
        });
        Ok(result?.nullable(true))
    }),
    Function::scalar("crc32", 1..=1, |call| {
        Ok(call.expect(&[Type::Binary])?.run(reader::<Int64Array, _>("crc32", Type::Long, |row| {
            Ok(i64::from(crc32fast::hash(row.bytes(0))))
        })))
    }),
];

fn digest<D: Digest>(bytes: &[u8], out: &mut Output) -> Result<()> {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble & 15)];
    D::digest(bytes).iter().try_for_each(|byte| out.push([digit(byte >> 4), digit(*byte)]))
}
