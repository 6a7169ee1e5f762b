//! XML records: an element is a struct, whose fields are its attributes, its children and its text.

mod convert;
mod infer;
mod print;
mod syntax;

pub use print::Printer;

use super::record::{Malformed, Options, Temporal};
use super::settings::Settings;
use crate::error::Result;

/// The options that reading, inference and printing share.
pub struct Dialect {
    pub malformed: Malformed,
    temporal: Temporal,
    /// Begins the name of a field that is an attribute.
    attribute_prefix: String,
    /// The field that holds the text beside attributes or children.
    value_tag: String,
    /// The field that takes the children which have none of their own.
    wildcard: String,
    null_value: Option<String>,
    trims: bool,
    drops_attributes: bool,
    drops_prefixes: bool,
    infers_types: bool,
    prefers_decimal: bool,
    settings: Settings,
}

impl Dialect {
    pub fn new(options: &Options, settings: &Settings) -> Result<Self> {
        options.only("rowValidationXSDPath", &[])?;
        let mut options = options.clone();
        // Unlike JSON and CSV, XML takes only whole dates.
        options.fill("dateFormat", "yyyy-MM-dd".to_owned());
        Ok(Self {
            malformed: Malformed::new(&options)?,
            temporal: Temporal::new(&options, settings)?,
            attribute_prefix: options.get("attributePrefix").unwrap_or("_").to_owned(),
            value_tag: tag(&options, "valueTag", "_VALUE")?,
            wildcard: options.get("wildcardColName").unwrap_or("xs_any").to_owned(),
            null_value: options.get("nullValue").map(str::to_owned),
            trims: options.flag("ignoreSurroundingSpaces", true)?,
            drops_attributes: options.flag("excludeAttribute", false)?,
            drops_prefixes: options.flag("ignoreNamespace", false)?,
            infers_types: options.flag("inferSchema", true)?,
            prefers_decimal: options.flag("prefersDecimal", false)?,
            settings: *settings,
        })
    }

    fn trimmed<'a>(&self, text: &'a str) -> &'a str {
        if self.trims { text.trim_matches(|c| c <= ' ') } else { text }
    }
}

/// An option that may not be empty.
fn tag(options: &Options, name: &str, default: &str) -> Result<String> {
    match options.get(name).unwrap_or(default) {
        "" => Err(options.invalid(name, "at least one character")),
        given => Ok(given.to_owned()),
    }
}
