//! PostgreSQL as a source.

pub mod codec;
