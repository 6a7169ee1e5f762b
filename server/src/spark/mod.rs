//! Spark's meaning: types, values, coercion, casts and printing.

pub mod cast;
pub mod closure;
pub mod coercion;
pub mod constant;
pub mod csv;
pub mod export;
pub mod extract;
pub mod import;
pub mod json;
pub mod kernel;
pub mod nesting;
pub mod origin;
pub mod padding;
pub mod position;
pub mod ranking;
pub mod record;
pub mod reorder;
pub mod settings;
pub mod short_circuit;
pub mod show;
pub mod switch;
pub mod text;
pub mod typed;
pub mod types;
pub mod value;
pub mod variant;
pub mod xml;
pub mod zone;

/// The release whose behaviour sparkgres follows.
pub const SPARK_VERSION: &str = "4.2.1";
