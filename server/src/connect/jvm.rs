//! Errors as JVM clients need them.
//!
//! Except for a plain `SparkException`, such a client does not show the message that it is sent. It
//! fills its own text for the condition with the parameters, and raises INTERNAL_ERROR if one is missing.

use std::collections::BTreeMap;

use crate::error::Error;

/// The parameters of each of Spark 4.2's conditions that we raise, in the order of its text.
const PARAMETERS: &str = include_str!("jvm_parameters.txt");
/// A condition whose whole text is the parameter `message`.
const VERBATIM: &str = "_LEGACY_ERROR_TEMP_3100";
/// Parameters that say nothing of the cause, and so may be left out without a loss.
const INCIDENTAL: [(&str, &str); 4] = [
    ("ansiConfig", "\"spark.sql.ansi.enabled\""),
    ("config", "\"spark.sql.ansi.enabled\""),
    ("hint", ""),
    ("searchPath", "[…]"),
];

pub fn is_jvm(client_type: Option<&str>) -> bool {
    client_type.is_some_and(|client| client.contains("jvm/") || client.contains("JDBC"))
}

/// The condition and the parameters to send. Our message stands in for the first that we lack.
/// `None` if only a plain `SparkException` can carry both its condition and its cause.
pub fn renderable(error: &Error) -> Option<(&'static str, BTreeMap<String, String>)> {
    let Some(condition) = error.condition() else {
        return Some((VERBATIM, [("message".to_owned(), error.to_string())].into()));
    };
    let own = |name: &str| error.parameters().iter().rfind(|(own, _)| *own == name);
    let mut lines = PARAMETERS.lines().map(str::split_whitespace);
    let names = lines.find_map(|mut words| (words.next() == Some(condition)).then_some(words))?;
    let mut message = Some(format!("({})", error.message()));
    let parameter = |name: &str| {
        let incidental = INCIDENTAL.iter().find(|(known, _)| *known == name);
        let value = own(name).map(|(_, value)| value.clone());
        let value = value.or_else(|| incidental.map(|(_, value)| (*value).to_owned()));
        (name.to_owned(), value.or_else(|| message.take()).unwrap_or_else(|| "…".to_owned()))
    };
    Some((condition, names.map(parameter).collect()))
}
