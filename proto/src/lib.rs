//! A wire-compatible subset of the `spark.connect` protocol.
//!
//! prost drops the variants that it does not know, so those that sparkgres does not serve are
//! declared as `bytes`: the server can then name them in its error.

#![allow(clippy::large_enum_variant)]

pub mod nesting;

include!(concat!(env!("OUT_DIR"), "/spark.connect.rs"));
