//! Options by case-insensitive name, read as typed values.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::postgres::sql::RawSql;

pub struct Named(BTreeMap<String, String>);

impl Named {
    pub fn new(options: &BTreeMap<String, String>) -> Self {
        Self(options.iter().map(|(name, value)| (name.to_lowercase(), value.clone())).collect())
    }

    pub fn set(&mut self, name: &str, value: String) {
        self.0.insert(name.to_lowercase(), value);
    }

    /// The names given, in lower case.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(&name.to_lowercase()).map(String::as_str)
    }

    /// An empty value counts as none.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|value| !value.trim().is_empty())
    }

    pub fn required(&self, name: &str) -> Result<&str> {
        self.text(name).ok_or_else(|| missing(name))
    }

    pub fn sql(&self, name: &str) -> Option<RawSql> {
        self.get(name).and_then(RawSql::new)
    }

    pub fn parsed<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let parse = |value: &str| parse(value.trim()).ok_or_else(|| invalid(name, value, expected));
        self.get(name).map(parse).transpose()
    }

    /// The value that goes with the word given.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        self.parsed(name, &format!("one of {}", words.join(", ")), |given| {
            choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(given)).map(|pair| pair.1)
        })
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.choice(name, &[("true", true), ("false", false)])
    }

    pub fn at_least(&self, name: &str, least: usize) -> Result<Option<usize>> {
        let expected = format!("a whole number from {least} to {}", i32::MAX);
        self.parsed(name, &expected, |text| {
            usize::try_from(text.parse::<i32>().ok()?).ok().filter(|number| *number >= least)
        })
    }

    /// A time limit in seconds, where 0 means none.
    pub fn seconds(&self, name: &str, default: usize) -> Result<Option<Duration>> {
        let seconds = self.at_least(name, 0)?.unwrap_or(default);
        Ok((seconds > 0).then(|| Duration::from_secs(seconds as u64)))
    }
}

pub fn missing(name: &str) -> Error {
    Error::invalid(format!("The option `{name}` is required, and is missing or empty."))
}

pub fn invalid(name: &str, value: &str, expected: &str) -> Error {
    Error::invalid(format!("Invalid value `{value}` for the option `{name}`: expected {expected}."))
}
