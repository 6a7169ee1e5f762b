//! PostgreSQL's errors and a connection's failures, as Spark's conditions.

use std::fmt::Display;
use std::time::Duration;

use tokio_postgres::error::DbError;

use crate::error::{Class, Error};
use crate::postgres::options::{Host, Login};

const CANNOT_CONNECT: &str = "08001";
const CONNECTION_FAILURE: &str = "08006";
const QUERY_CANCELED: &str = "57014";
/// The class "syntax error or access rule violation".
const SYNTAX_CLASS: &str = "42";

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
        "The statement was cancelled: it ran past the `queryTimeout` of {} s (statement timeout).",
        limit.as_secs()
    );
    Error::plain(Class::Spark, message).with_sql_state(QUERY_CANCELED)
}
