//! Hadoop's `fs.s3a.*` settings, from a session and from the options of a read or write.

use std::collections::BTreeMap;

use crate::error::{Error, Result};

/// Holds secrets, and so has no `Debug`.
pub struct S3Settings {
    /// The options, and then the session's settings, by their names after `fs.s3a.`.
    layers: [BTreeMap<String, String>; 2],
}

impl S3Settings {
    pub fn new(options: &BTreeMap<String, String>, session: Vec<(String, String)>) -> Self {
        Self { layers: [layer(options.clone()), layer(session)] }
    }

    /// An option wins over a setting, and among either `fs.s3a.bucket.NAME.` over the plain name.
    pub(super) fn get(&self, bucket: &str, name: &str) -> Option<&str> {
        let own = format!("bucket.{}.{name}", bucket.to_lowercase());
        let value = self.layers.iter().find_map(|layer| layer.get(&own).or(layer.get(name)))?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }

    pub(super) fn flag(&self, bucket: &str, name: &str) -> Result<Option<bool>> {
        let invalid = |_| Error::invalid(format!("fs.s3a.{name} must be true or false."));
        self.get(bucket, name).map(|text| text.to_lowercase().parse().map_err(invalid)).transpose()
    }
}

fn layer(pairs: impl IntoIterator<Item = (String, String)>) -> BTreeMap<String, String> {
    let own = |(key, value): (String, String)| {
        let key = key.to_lowercase();
        let name = key.strip_prefix("spark.hadoop.").unwrap_or(&key).strip_prefix("fs.s3a.")?;
        Some((name.to_owned(), value))
    };
    pairs.into_iter().filter_map(own).collect()
}
