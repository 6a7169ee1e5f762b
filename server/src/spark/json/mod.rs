//! JSON as Spark reads and prints it, for files and for functions. Nothing here does I/O.
//!
//! `syntax` checks a text and lists its nodes; `convert` makes values of them and `infer` types.

mod convert;
mod infer;
mod path;
mod print;
mod syntax;

pub use convert::Converter;
pub use infer::Shape;
pub use path::{Path, Step};
pub use print::{Printer, compact, quote};
pub use syntax::{Document, Kind, Leniency, MAX_DEPTH, Node};

use super::record::{Malformed, Options, Temporal};
use super::settings::Settings;
use crate::error::Result;
use crate::spark::switch::Switch;

/// The options for reading.
pub struct Dialect {
    pub leniency: Leniency,
    pub malformed: Malformed,
    temporal: Temporal,
    primitives_as_string: bool,
    prefers_decimal: bool,
    infer_timestamp: bool,
    drop_all_null: bool,
    /// Whether `""` is NULL in the types that have no other reading of a string.
    allows_empty: bool,
}

impl Dialect {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        options.only("singleVariantColumn", &[])?;
        options.only("explodeEmbeddedArray", &[])?;
        Ok(Self {
            leniency: Leniency {
                comments: options.flag("allowComments", false)?,
                bare_names: options.flag("allowUnquotedFieldNames", false)?,
                single_quotes: options.flag("allowSingleQuotes", true)?,
                leading_zeros: options.flag("allowNumericLeadingZeros", false)?,
                non_numbers: options.flag("allowNonNumericNumbers", true)?,
                any_escape: options.flag("allowBackslashEscapingAnyCharacter", false)?,
                control_characters: options.flag("allowUnquotedControlChars", false)?,
            },
            malformed: Malformed::new(options)?,
            temporal: Temporal::new(options, settings)?,
            primitives_as_string: options.flag("primitivesAsString", false)?,
            prefers_decimal: options.flag("prefersDecimal", false)?,
            infer_timestamp: options.flag("inferTimestamp", false)?,
            allows_empty: settings.switches.has(Switch::EmptyJsonStrings),
            drop_all_null: options.flag("dropFieldIfAllNull", false)?,
        })
    }
}
