//! CSV as Spark reads and prints it, for files and for functions. Nothing here does I/O.
//!
//! `split` cuts a record into cells; `convert` makes values of them and `infer` types.

mod convert;
mod infer;
mod print;
mod split;

pub use convert::Converter;
pub use infer::inferred_fields;
pub use print::Printer;
pub use split::{Cells, Syntax};

use super::record::{Malformed, Options, Temporal};
use super::settings::Settings;
use crate::error::Result;

/// The options for reading.
pub struct Dialect {
    pub syntax: Syntax,
    pub malformed: Malformed,
    temporal: Temporal,
    null: String,
    /// What a pair of quotes with nothing between stands for.
    empty: String,
    non_numbers: [(String, f64); 3],
    prefer_date: bool,
}

impl Dialect {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        options.only("singleVariantColumn", &[])?;
        let text = |name, default: &str| options.get(name).unwrap_or(default).to_owned();
        Ok(Self {
            syntax: Syntax::new(options, false)?,
            malformed: Malformed::new(options)?,
            temporal: Temporal::new(options, settings)?,
            null: text("nullValue", ""),
            empty: text("emptyValue", ""),
            non_numbers: [
                (text("nanValue", "NaN"), f64::NAN),
                (text("positiveInf", "Inf"), f64::INFINITY),
                (text("negativeInf", "-Inf"), f64::NEG_INFINITY),
            ],
            prefer_date: options.flag("preferDate", true)?,
        })
    }

    /// The text of a cell, unless it is NULL or the record is too short to have it.
    #[inline]
    pub fn cell<'a>(&'a self, cells: &'a Cells, index: usize) -> Option<&'a str> {
        let text = match cells.get(index)? {
            ("", false) => return None,
            ("", true) => &self.empty,
            (text, _) => text,
        };
        (text != self.null).then_some(text)
    }
}
