//! The options of a file format or of a function such as `from_json`, by case-insensitive name.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::error::{Error, Result};
use crate::spark::settings::Settings;
use crate::spark::zone::Zone;

#[derive(Clone, Debug, Default, Hash)]
pub struct Options(BTreeMap<String, String>);

impl Options {
    pub fn new<'a>(pairs: impl IntoIterator<Item = (&'a String, &'a String)>) -> Self {
        Self(pairs.into_iter().map(|(name, value)| (name.to_lowercase(), value.clone())).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(&name.to_lowercase()).map(String::as_str)
    }

    /// Supplies a value for an option that was not given.
    pub fn fill(&mut self, name: &str, value: String) {
        self.0.entry(name.to_lowercase()).or_insert(value);
    }

    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(given) = self.get(name) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(given.trim()));
        let words = || format!("one of {}", choices.iter().map(|(word, _)| word).join(", "));
        Ok(Some(chosen.ok_or_else(|| self.invalid(name, &words()))?.1))
    }

    pub fn stated_flag(&self, name: &str) -> Result<Option<bool>> {
        self.choice(name, &[("true", true), ("false", false)])
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        Ok(self.stated_flag(name)?.unwrap_or(default))
    }

    pub fn zone(&self, settings: &Settings) -> Result<Zone> {
        self.get("timeZone").map_or(Ok(settings.zone), str::parse)
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse = |text: &str| text.trim().parse().map_err(|_| self.invalid(name, "a number"));
        self.get(name).map(parse).transpose()
    }

    /// Refuses an option that is given with any value but these.
    pub fn only(&self, name: &str, built: &[&str]) -> Result<()> {
        match self.get(name) {
            Some(given) if !built.iter().any(|value| value.eq_ignore_ascii_case(given.trim())) => {
                Err(Error::unsupported(format_args!("the option {name}={given}")))
            }
            _ => Ok(()),
        }
    }

    pub fn invalid(&self, name: &str, expected: &str) -> Error {
        let given = self.get(name).unwrap_or_default();
        Error::invalid(format!("The option `{name}` is {given:?}, but must be {expected}."))
    }
}
