//! The operator's databases, which clients use by name without seeing their logins.
//!
//! A definition holds a password, so no error here repeats more of one than a valid name.

use std::collections::BTreeMap;
use std::path::Path;

use itertools::Itertools;

use super::Options;
use crate::error::{Class, Error, Result};
use crate::postgres::{self, Format, Trust};

/// The option that names a database.
pub const CONNECTION: &str = "connection";

/// All that a client may add to a named login: what to read or write, and how. The list is of what
/// is allowed, so that a new way to connect is closed until somebody opens it.
const CLIENT_OPTIONS: &str = "applicationname batchsize cascadetruncate connection \
    createtablecolumntypes createtableoptions customschema dbtable driver fetchsize hint \
    isolationlevel lowerbound numpartitions partitioncolumn prefertimestampntz preparequery \
    pushdownaggregate pushdownjoin pushdownlimit pushdownoffset pushdownpredicate \
    pushdowntablesample query querytimeout table tablecomment tableschema truncate upperbound \
    upsert upsertkeycolumns";
const RESERVED_NAMES: [&str; 4] = ["spark_catalog", "default", "global_temp", "session"];

/// By their names in lower case.
#[derive(Default)]
pub struct NamedDatabases(BTreeMap<String, Options>);

impl NamedDatabases {
    /// Adds one that is given as `NAME=URL`.
    pub fn add_pair(&mut self, pair: &str) -> Result<(), String> {
        let (name, url) = pair.split_once('=').unwrap_or_default();
        self.add(name, [("url".into(), url.into())].into())
            .map_err(|cause| format!("--database takes NAME=URL: {cause}"))
    }

    /// Adds each `[databases.NAME]` of a TOML file. Its keys are `url` and any other options.
    pub fn add_file(&mut self, path: &Path) -> Result<(), String> {
        std::fs::read_to_string(path)
            .map_err(|error| error.to_string())
            .and_then(|text| self.add_toml(&text))
            .map_err(|cause| format!("cannot use {}: {cause}", path.display()))
    }

    fn add_toml(&mut self, text: &str) -> Result<(), String> {
        const SHAPE: &str = "it must hold only [databases.NAME] tables";
        let file: toml::Table = text.parse().map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            format!("line {}: {}", before.matches('\n').count() + 1, error.message())
        })?;
        for (key, section) in &file {
            for (name, table) in section.as_table().filter(|_| key == "databases").ok_or(SHAPE)? {
                let option = |(key, value): (&String, &toml::Value)| match value {
                    toml::Value::String(text) => Ok((key.to_lowercase(), text.clone())),
                    toml::Value::Integer(_) | toml::Value::Boolean(_) => {
                        Ok((key.to_lowercase(), value.to_string()))
                    }
                    _ => Err(format!("`{key}` must be a string, a whole number, true or false")),
                };
                self.add(name, table.as_table().ok_or(SHAPE)?.iter().map(option).try_collect()?)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, name: &str, options: Options) -> Result<(), String> {
        let name = name.to_lowercase();
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err("a database's name is made of letters, digits and _".into());
        } else if RESERVED_NAMES.contains(&&*name) || self.0.contains_key(&name) {
            return Err(format!("the name `{name}` is taken"));
        }
        let options = Trust::Operator.mark(options);
        match postgres::reach(Format::Jdbc, &options) {
            // Its clients get the same error, and the other databases are served.
            Err(error) if error.class() == Class::Unsupported => {
                tracing::warn!(database = name, cause = error.message(), "cannot be used");
            }
            Err(error) => {
                return Err(format!("the database `{name}` is not valid. {}", error.message()));
            }
            Ok(_) => {}
        }
        self.0.insert(name, options);
        Ok(())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// The database's name as it is listed.
    pub fn find(&self, name: &str) -> Option<&str> {
        self.names().find(|known| known.eq_ignore_ascii_case(name))
    }

    /// Joins a client's options to the login that they name, if they name one.
    pub(super) fn expand(&self, given: &Options) -> Result<Option<Options>> {
        let mut options: Options =
            given.iter().map(|(key, value)| (key.to_lowercase(), value.clone())).collect();
        let Some(name) = options.get(CONNECTION) else { return Ok(None) };
        let login = self.0.get(&name.to_lowercase()).ok_or_else(|| {
            Error::invalid(format!(
                "The option `connection` names none of this server's databases, which are [{}].",
                self.names().join(", ")
            ))
        })?;
        let is_open = |key: &str| {
            CLIENT_OPTIONS.split_whitespace().any(|open| open == key) && !login.contains_key(key)
        };
        if let Some(key) = options.keys().find(|key| !is_open(key)) {
            return Err(Error::invalid(format!(
                "The option `{key}` cannot be used with the database `{name}`: the server's \
                 operator decides how it is reached."
            )));
        }
        options.extend(login.clone());
        Ok(Some(options))
    }
}
