//! PostgreSQL's errors and a connection's failures, as Spark's conditions.

use std::fmt::Display;
use std::time::Duration;

use tokio_postgres::error::DbError;

use crate::error::{Class, Error};
use crate::postgres::options::{Host, Login};

const CANNOT_CONNECT: &str = "08001";
const CONNECTION_FAILURE: &str = "08006";
const QUERY_CANCELED: &str = "57014";
/// Tells a time limit from a cancel request, which has the same SQLSTATE.
const TIMEOUT: &str = "statement timeout";
const TOO_MANY_CONNECTIONS: &str = "53300";
/// PgBouncer's SQLSTATE for all of its own errors.
const PROTOCOL_VIOLATION: &str = "08P01";
const TEMP_FILE_LIMIT: &str = "53400";
/// The class "syntax error or access rule violation".
const SYNTAX_CLASS: &str = "42";
/// That class, "not supported", PL/pgSQL's errors, and those that were given no code.
const REFUSALS: [&str; 4] = [SYNTAX_CLASS, "0A", "P0", "XX"];

/// Carries PostgreSQL's message, all that it adds to that, and its SQLSTATE.
pub fn from_statement(error: &DbError, shows_detail: bool) -> Error {
    let state = error.code().code();
    let mut message = format!("PostgreSQL reports: {}.", error.message());
    let additions = [
        ("Detail", error.detail()),
        ("Hint", error.hint()),
        ("Where", error.where_()),
        ("Column", error.column()),
    ];
    for (label, text) in additions.into_iter().filter(|_| shows_detail) {
        message.extend(text.map(|text| format!(" {label}: {text}")));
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

/// The innermost reason, which tokio-postgres does not display.
pub fn cause(error: &tokio_postgres::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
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

pub fn garbled(error: impl Display) -> Error {
    Error::plain(Class::Spark, format!("PostgreSQL sent a message that is not valid: {error}."))
}

pub fn timed_out(limit: Duration) -> Error {
    let message = format!(
        "The statement was cancelled: it ran past the `queryTimeout` of {} s ({TIMEOUT}).",
        limit.as_secs()
    );
    Error::plain(Class::Spark, message).with_sql_state(QUERY_CANCELED)
}

pub fn no_progress(limit: Duration) -> Error {
    let message = format!(
        "The statement was cancelled: it made no progress for {limit:?}, and the session has a \
         `statement_timeout` ({TIMEOUT})."
    );
    Error::plain(Class::Spark, message).with_sql_state(QUERY_CANCELED)
}

/// Whether a statement needed more time or temporary space than it is allowed.
pub fn is_past_limit(error: &Error) -> bool {
    match error.sql_state() {
        Some(QUERY_CANCELED) => error.message().contains(TIMEOUT),
        state => state == Some(TEMP_FILE_LIMIT),
    }
}

/// Whether a login was turned away for the number of connections.
pub fn is_full(error: &Error) -> bool {
    match error.sql_state() {
        Some(PROTOCOL_VIOLATION) => error.message().contains("connections"),
        state => state == Some(TOO_MANY_CONNECTIONS),
    }
}

/// Whether PostgreSQL or an extension may have turned a statement down for its form.
pub fn is_refusal(error: &Error) -> bool {
    let state = error.sql_state().unwrap_or_default();
    error.class() == Class::Spark && REFUSALS.iter().any(|class| state.starts_with(class))
}
