//! PostgreSQL's errors and a connection's failures, as Spark's conditions.

use std::fmt::{Display, Write};
use std::time::Duration;

use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::ErrorResponseBody;

use crate::error::{Class, Error};
use crate::postgres::options::{Host, Login};

const CANNOT_CONNECT: &str = "08001";
const CONNECTION_FAILURE: &str = "08006";
const QUERY_CANCELED: &str = "57014";
/// The class "syntax error or access rule violation".
const SYNTAX_CLASS: &str = "42";

/// Carries PostgreSQL's message, detail, hint and SQLSTATE.
pub fn from_statement(body: &ErrorResponseBody) -> Error {
    let (mut state, mut message) = (String::new(), String::from("PostgreSQL reports: "));
    let mut fields = body.fields();
    while let Ok(Some(field)) = fields.next() {
        let value = String::from_utf8_lossy(field.value_bytes());
        let _ = match field.type_() {
            b'C' => state.write_str(&value),
            b'M' => write!(message, "{value}."),
            b'D' => write!(message, " Detail: {value}"),
            b'H' => write!(message, " Hint: {value}"),
            b'W' => write!(message, " Where: {value}"),
            b'c' => write!(message, " Column: {value}"),
            _ => Ok(()),
        };
    }
    let error = match state.starts_with(SYNTAX_CLASS) {
        true => {
            let condition = "JDBC_EXTERNAL_ENGINE_SYNTAX_ERROR.DURING_QUERY_EXECUTION";
            Error::new(Class::Spark, condition, message)
        }
        false => Error::plain(Class::Spark, message),
    };
    error.with_sql_state(state)
}

pub fn refused(reason: impl Display) -> Error {
    Error::plain(Class::Spark, format!("{reason}.")).with_sql_state(CANNOT_CONNECT)
}

pub fn cannot_connect(login: &Login, host: &Host, cause: Error) -> Error {
    if cause.class() != Class::Spark {
        return cause;
    }
    let (user, database) = (&login.user, &login.address.database);
    let message = format!("Cannot connect to {host}/{database} as {user}. {}", cause.message());
    Error::analysis("FAILED_JDBC.CONNECTION", message)
        .with_sql_state(cause.sql_state().unwrap_or(CANNOT_CONNECT))
}

pub fn lost(reason: impl Display) -> Error {
    Error::plain(Class::Spark, format!("The connection to PostgreSQL was lost: {reason}."))
        .with_sql_state(CONNECTION_FAILURE)
}

pub fn garbled(error: std::io::Error) -> Error {
    Error::plain(Class::Spark, format!("PostgreSQL sent a message that is not valid: {error}."))
}

pub fn timed_out(limit: Duration) -> Error {
    let message = format!(
        "The statement was cancelled: it ran past the `queryTimeout` of {} s (statement timeout).",
        limit.as_secs()
    );
    Error::plain(Class::Spark, message).with_sql_state(QUERY_CANCELED)
}
