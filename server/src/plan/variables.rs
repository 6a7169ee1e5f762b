//! `${name}` in SQL text, which stands for the value of that setting.

use std::borrow::Cow;

use super::Config;
use super::resolver::Resolver;
use crate::error::{Error, Result};
use crate::spark::switch::Switch;

/// The prefixes that mean a setting of the session, as no prefix does.
const OF_SESSION: &[&str] = &["spark", "sparkconf", "hivevar", "hiveconf"];
/// Values may hold variables, so a few short ones could otherwise fill the memory.
const MOST_ADDED_BYTES: usize = 16 << 20;
const DEEPEST: usize = 32;

impl Resolver<'_> {
    /// As in Spark, it also looks inside quotes.
    pub fn substituted<'t>(&self, text: &'t str) -> Result<Cow<'t, str>> {
        if self.settings.switches.has(Switch::NoVariables) || !text.contains("${") {
            return Ok(text.into());
        }
        let mut expansion =
            Expansion { config: self.session.config(), text: String::new(), added: 0 };
        expansion.add(text, 0)?;
        Ok(expansion.text.into())
    }
}

struct Expansion<'a> {
    config: &'a Config,
    text: String,
    added: usize,
}

impl Expansion<'_> {
    fn add(&mut self, mut rest: &str, depth: usize) -> Result<()> {
        while let Some((before, after)) = rest.split_once("${") {
            self.text += before;
            let end = after.find(|c: char| c == '}' || c.is_whitespace()).unwrap_or(after.len());
            let (name, after) = after.split_at(end);
            match (after.strip_prefix('}'), name.is_empty()) {
                (Some(after), false) if let Some(value) = self.value(name)? => {
                    self.added += value.len();
                    if depth >= DEEPEST || self.added > MOST_ADDED_BYTES {
                        let message = format!("${{{name}}} refers to itself, or is too long.");
                        return Err(Error::invalid(message));
                    }
                    self.add(&value, depth + 1)?;
                    rest = after;
                }
                _ => {
                    self.text.extend(["${", name]);
                    rest = after;
                }
            }
        }
        self.text += rest;
        Ok(())
    }

    /// `None` for a name that stays as it is written. Spark would drop one that is not set.
    fn value(&self, name: &str) -> Result<Option<String>> {
        let key = match name.split_once(':') {
            Some(("env" | "system", _)) => {
                let feature = format!("${{{name}}}; set a variable with spark.conf.set instead");
                return Err(Error::unsupported(feature));
            }
            Some((prefix, key)) if OF_SESSION.contains(&prefix) => key,
            Some(_) => return Ok(None),
            None => name,
        };
        Ok(self.config.get(key))
    }
}
