//! Hashes of values, and digests of bytes.

mod digest;
mod values;

pub use values::{murmur3, xxhash64};

pub const FUNCTIONS: &[&[super::Function]] = &[values::FUNCTIONS, digest::FUNCTIONS];
