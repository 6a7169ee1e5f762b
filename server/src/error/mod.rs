//! The one error type. It carries what the client needs to raise the exception that Spark would:
//! an exception class, an error condition and a SQLSTATE.

pub mod redact;
mod sql_states;

use std::fmt;

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use serde::{Deserialize, Serialize};

use crate::serialization::{self, Word};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The family of Spark exceptions that an error belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Class {
    Analysis,
    Parse,
    Arithmetic,
    ArrayIndexOutOfBounds,
    DateTime,
    IllegalArgument,
    NoSuchElement,
    NumberFormat,
    /// An exception in a Python function. The message is its traceback.
    Python,
    Runtime,
    Unsupported,
    /// Spark 2 would have answered otherwise, and the user must choose.
    Upgrade,
    /// A plain `SparkException`: failures of execution and of the database.
    Spark,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Details {
    class: Class,
    #[serde(deserialize_with = "serialization::optional_word")]
    condition: Option<Word>,
    message: String,
    sql_state: Option<String>,
    #[serde(deserialize_with = "serialization::named")]
    parameters: Vec<(Word, String)>,
}

impl Error {
    /// An error with one of Spark's conditions, such as `DIVIDE_BY_ZERO`.
    pub fn new(class: Class, condition: &'static str, message: impl Into<String>) -> Self {
        let mut error = Self::plain(class, message);
        error.0.condition = Some(condition);
        error
    }

    /// An error for which Spark has no condition.
    pub fn plain(class: Class, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            class,
            condition: None,
            message: redact::without_keys(message.into()),
            sql_state: None,
            parameters: Vec::new(),
        }))
    }

    pub fn analysis(condition: &'static str, message: impl Into<String>) -> Self {
        Self::new(Class::Analysis, condition, message)
    }

    pub fn runtime(condition: &'static str, message: impl Into<String>) -> Self {
        Self::new(Class::Runtime, condition, message)
    }

    /// A bad option or argument.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::plain(Class::IllegalArgument, message)
    }

    /// Names something that Spark does and sparkgres does not.
    pub fn unsupported(feature: impl fmt::Display) -> Self {
        let message = format!("sparkgres does not support {feature}.");
        Self::new(Class::Unsupported, "UNSUPPORTED_FEATURE", message)
    }

    /// A state that no input should lead to.
    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(Class::Spark, "INTERNAL_ERROR", message)
    }

    /// Replaces the condition's own SQLSTATE, for example with PostgreSQL's.
    pub fn with_sql_state(mut self, sql_state: impl Into<String>) -> Self {
        self.0.sql_state = Some(sql_state.into());
        self
    }

    /// Adds to what `getMessageParameters()` returns in the client.
    pub fn with_parameter(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.0.parameters.push((name, redact::without_keys(value.into())));
        self
    }

    /// Rewrites the message and keeps the rest, to add where the error happened.
    pub fn map_message(mut self, rewrite: impl FnOnce(&str) -> String) -> Self {
        self.0.message = redact::without_keys(rewrite(&self.0.message));
        self
    }

    /// Takes a secret out of the message and the parameters.
    pub fn hiding(mut self, secret: &str) -> Self {
        let Details { message, parameters, .. } = &mut *self.0;
        for text in parameters.iter_mut().map(|(_, value)| value).chain([message]) {
            *text = text.replace(secret, redact::HIDDEN);
        }
        self
    }

    /// Cuts the message and each parameter to about this many bytes.
    pub fn shortened(mut self, most: usize) -> Self {
        let Details { message, parameters, .. } = &mut *self.0;
        for text in parameters.iter_mut().map(|(_, value)| value).chain([message]) {
            if text.len() > most {
                text.replace_range(text.floor_char_boundary(most).., " ...");
            }
        }
        self
    }

    pub fn class(&self) -> Class {
        self.0.class
    }

    pub fn condition(&self) -> Option<&'static str> {
        self.0.condition
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn sql_state(&self) -> Option<&str> {
        let own = self.0.sql_state.as_deref();
        own.or_else(|| self.0.condition.and_then(sql_states::of))
    }

    pub fn parameters(&self) -> &[(&'static str, String)] {
        &self.0.parameters
    }

    /// Finds an error of ours that DataFusion or Arrow has wrapped.
    fn within(outer: &(dyn std::error::Error + 'static)) -> Option<Self> {
        std::iter::successors(Some(outer), |error| error.source())
            .find_map(|error| error.downcast_ref::<Self>())
            .cloned()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(condition) = self.condition() {
            write!(f, "[{condition}] ")?;
        }
        f.write_str(self.message())?;
        self.sql_state().map_or(Ok(()), |state| write!(f, " SQLSTATE: {state}"))
    }
}

impl std::error::Error for Error {}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        Self::within(&error).unwrap_or_else(|| match error.find_root() {
            DataFusionError::NotImplemented(what) => {
                Self::unsupported(format_args!("this query: {what}"))
            }
            DataFusionError::Plan(message) => Self::plain(Class::Analysis, message),
            DataFusionError::Execution(message) => Self::plain(Class::Spark, message),
            other => Self::plain(Class::Spark, other.strip_backtrace()),
        })
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::within(&error).unwrap_or_else(|| Self::plain(Class::Spark, error.to_string()))
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}
