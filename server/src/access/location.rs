//! The bucket and the key that a path names.

use std::fmt;
use std::path::{Path, PathBuf};

use object_store::path::Path as Key;

use crate::error::{Error, Result};

const SCHEMES: [&str; 2] = ["s3", "s3a"];
const MAX_BUCKET_BYTES: usize = 255;
const MAX_KEY_BYTES: usize = 1024;

#[derive(Clone)]
pub struct Location {
    scheme: &'static str,
    pub bucket: String,
    pub key: Key,
}

impl Location {
    /// `None` for a path with another scheme, or with none. `.` and `..` mean what they do on disk.
    pub fn of(path: &Path) -> Result<Option<Self>> {
        let Some((scheme, rest)) = path.to_str().and_then(|text| text.split_once(":/")) else {
            return Ok(None);
        };
        let Some(scheme) = SCHEMES.into_iter().find(|own| own.eq_ignore_ascii_case(scheme)) else {
            return Ok(None);
        };
        let mut parts = rest.strip_prefix('/').unwrap_or_default().split('/');
        let bucket = parts.next().unwrap_or_default();
        // The name becomes part of a URL. The error leaves it out, since it may be `key:secret@...`.
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !bucket.chars().all(is_plain)
            || bucket.len() > MAX_BUCKET_BYTES
        {
            return Err(Error::invalid(format!(
                "An {scheme}:// path must go on with a bucket's name, of letters, digits, `.`, `-` \
                 and `_`. Keys go in fs.s3a.access.key and fs.s3a.secret.key."
            )));
        }
        let mut names = Vec::new();
        for part in parts {
            match part {
                "" | "." => {}
                ".." => drop(names.pop()),
                name => names.push(name),
            }
        }
        let key =
            Key::parse(names.join("/")).ok().filter(|key| key.as_ref().len() <= MAX_KEY_BYTES);
        let key = key.ok_or_else(|| {
            Error::invalid(format!(
                "A key in the bucket {bucket} has a control character, or is longer than \
                 {MAX_KEY_BYTES} bytes."
            ))
        })?;
        Ok(Some(Self { scheme, bucket: bucket.into(), key }))
    }

    /// Another key in the same bucket.
    pub fn at(&self, key: Key) -> Self {
        Self { scheme: self.scheme, bucket: self.bucket.clone(), key }
    }

    pub fn path(&self) -> PathBuf {
        self.to_string().into()
    }

    pub fn is_root(&self) -> bool {
        self.key.as_ref().is_empty()
    }

    /// Whether the other is this one or lies below it, under either scheme.
    pub fn holds(&self, other: &Self) -> bool {
        self.bucket == other.bucket && other.key.prefix_matches(&self.key)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}/{}", self.scheme, self.bucket, self.key)
    }
}
