//! Options by case-insensitive name, read as typed values.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::error::redact::HIDDEN;
use crate::error::{Error, Result};
use crate::postgres::sql::RawSql;

/// The key under which a map of options carries its [`Trust`].
const TRUST: &str = "sparkgres trust";

/// Who wrote a set of options, which decides how much of the server's own they may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// A client of a server that restricts its clients. It must bring its own secrets.
    Guest,
    /// A client of an unrestricted server on loopback, which may use `.pgpass` and services.
    Local,
    /// The operator, who may also name a password's file or command.
    Operator,
}

impl Trust {
    /// Replaces whatever the options claim for themselves. Unmarked ones are a guest's.
    pub fn mark(self, mut options: BTreeMap<String, String>) -> BTreeMap<String, String> {
        options.insert(TRUST.into(), format!("{self:?}"));
        options
    }

    fn of(options: &BTreeMap<String, String>) -> Self {
        let is_marked = |trust: &Self| options.get(TRUST) == Some(&format!("{trust:?}"));
        [Self::Local, Self::Operator].into_iter().find(is_marked).unwrap_or(Self::Guest)
    }
}

pub struct Named {
    values: BTreeMap<String, String>,
    pub trust: Trust,
    /// Whether the URL is pgjdbc's, for the few parameters that mean something else to libpq.
    pub is_jdbc: bool,
}

impl Named {
    pub fn new(options: &BTreeMap<String, String>) -> Self {
        let values = options.iter().map(|(name, value)| (name.to_lowercase(), value.clone()));
        Self { values: values.collect(), trust: Trust::of(options), is_jdbc: false }
    }

    pub fn set(&mut self, name: &str, value: String) {
        self.values.insert(name.to_lowercase(), value);
    }

    pub fn set_default(&mut self, name: &str, value: String) {
        self.values.entry(name.to_lowercase()).or_insert(value);
    }

    /// The names given, in lower case.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(&name.to_lowercase()).map(String::as_str)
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
        // What follows a wrong separator may be another parameter's secret.
        let refuse = |value: &str| match value.trim().split_once([';', '?', '&', ',', ' ', '=']) {
            Some((start, _)) => invalid(name, &format!("{start}{HIDDEN}"), expected),
            None => invalid(name, value, expected),
        };
        let parse = |value: &str| parse(value.trim()).ok_or_else(|| refuse(value));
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

    /// libpq's kind of flag. An empty value counts as none.
    pub fn switch(&self, name: &str) -> Result<Option<bool>> {
        let words = [("1", true), ("0", false), ("true", true), ("false", false)];
        self.text(name).map_or(Ok(None), |_| self.choice(name, &words))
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
