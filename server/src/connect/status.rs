//! Errors as gRPC statuses, in the form from which PySpark rebuilds Spark's exceptions.
//!
//! The code is `INTERNAL`, as it is in Spark. It must never be `UNAVAILABLE`, which the client
//! retries for minutes.

use std::collections::{BTreeMap, HashMap};
use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering;

use futures::FutureExt;
use serde_json::json;
use sparkgres_proto as pb;
use sparkgres_proto::fetch_error_details_response as details;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use super::jvm;
use super::session::Session;
use crate::error::{Class, Error, Result};

/// Clients refuse trailers over 8 KiB. The message is sent twice, once percent-encoded and once
/// in base64, so it and the parameters are each cut to this size.
const MAX_TEXT_BYTES: usize = 1024;
/// Clients try again when they find one of these anywhere in a message.
const RETRIED: [&str; 3] = [
    "INVALID_CURSOR.DISCONNECTED",
    "INVALID_HANDLE.OPERATION_NOT_FOUND",
    "INVALID_HANDLE.SESSION_NOT_FOUND",
];

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        with_code(Code::Internal, &error)
    }
}

pub fn with_code(code: Code, error: &Error) -> Status {
    status(code, error, None)
}

/// An error that trailers cannot carry stays in the session for the client to fetch. Any other
/// saves the client that round trip.
pub fn report(session: &Session, error: Error) -> Status {
    let whole = short_message(&error) == error.to_string()
        && parameters_json(&error).len() <= MAX_TEXT_BYTES
        && !session.has_jvm_client.load(Ordering::Relaxed);
    let id = (!whole).then(|| session.keep_error(error.clone()));
    status(Code::Internal, &error, id)
}

/// Answers FetchErrorDetails.
pub fn details(
    session: &Session,
    request: &pb::FetchErrorDetailsRequest,
) -> pb::FetchErrorDetailsResponse {
    let mut errors = Vec::new();
    if let Some(error) = session.kept_error(&request.error_id) {
        let own = (error.condition(), parameters(&error));
        if !jvm::is_jvm(request.client_type.as_deref()) || error.class() == Class::Spark {
            errors.push(detail(&error, error.class(), own));
        } else {
            // The client words the error itself, so our own words go along as its cause.
            errors.extend(jvm::renderable(&error).map(|(condition, parameters)| details::Error {
                cause_idx: Some(1),
                ..detail(&error, error.class(), (Some(condition), parameters))
            }));
            errors.push(detail(&error, Class::Spark, own));
        }
    }
    pb::FetchErrorDetailsResponse {
        session_id: session.id.clone(),
        server_side_session_id: session.server_id.clone(),
        root_error_idx: errors.first().map(|_| 0),
        errors,
    }
}

fn detail(
    error: &Error,
    class: Class,
    (condition, message_parameters): (Option<&str>, BTreeMap<String, String>),
) -> details::Error {
    details::Error {
        error_type_hierarchy: classes(class).iter().map(|&name| name.into()).collect(),
        message: error.to_string(),
        spark_throwable: Some(details::SparkThrowable {
            error_class: condition.map(Into::into),
            message_parameters,
            sql_state: error.sql_state().map(Into::into),
            ..Default::default()
        }),
        ..Default::default()
    }
}

/// Turns a panic into an error, so that the client gets an answer.
pub async fn catch_panic<T>(work: impl Future<Output = T>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.map_err(|panic| {
        let owned = panic.downcast_ref::<String>().map(String::as_str);
        let cause = owned.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Error::internal(format!("sparkgres has a bug: {cause}"))
    })
}

fn status(code: Code, error: &Error, error_id: Option<String>) -> Status {
    let classes = classes(error.class());
    let entries = [
        ("classes", Some(json!(classes).to_string())),
        ("errorClass", error.condition().map(Into::into)),
        ("sqlState", error.sql_state().map(Into::into)),
        ("messageParameters", Some(parameters_json(error)).filter(|p| p.len() <= MAX_TEXT_BYTES)),
        ("errorId", error_id),
    ];
    let metadata: HashMap<String, String> =
        entries.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect();
    let reason = classes.first().copied().unwrap_or_default();
    let info = ErrorDetails::with_error_info(reason, "org.apache.spark", metadata);
    Status::with_error_details(code, short_message(error), info)
}

/// As much of the message as trailers can carry, and as cannot pass for a call to retry.
fn short_message(error: &Error) -> String {
    let mut message = error.to_string();
    let quoted = RETRIED.iter().filter(|retried| error.condition() != Some(retried));
    let quoted = quoted.filter_map(|retried| message.find(retried));
    let end = quoted.fold(message.floor_char_boundary(MAX_TEXT_BYTES), usize::min);
    if end < message.len() {
        message.replace_range(end.., "...");
    }
    message
}

fn parameters(error: &Error) -> BTreeMap<String, String> {
    error.parameters().iter().map(|(name, value)| (name.to_string(), value.clone())).collect()
}

fn parameters_json(error: &Error) -> String {
    json!(parameters(error)).to_string()
}

/// The JVM class and its ancestors. The client raises the first that it knows.
fn classes(class: Class) -> &'static [&'static str] {
    const ANALYSIS: &str = "org.apache.spark.sql.AnalysisException";
    const ARGUMENT: &str = "java.lang.IllegalArgumentException";
    match class {
        Class::Analysis => &[ANALYSIS],
        Class::Parse => &["org.apache.spark.sql.catalyst.parser.ParseException", ANALYSIS],
        Class::Arithmetic => {
            &["org.apache.spark.SparkArithmeticException", "java.lang.ArithmeticException"]
        }
        Class::ArrayIndexOutOfBounds => &[
            "org.apache.spark.SparkArrayIndexOutOfBoundsException",
            "java.lang.ArrayIndexOutOfBoundsException",
        ],
        Class::DateTime => {
            &["org.apache.spark.SparkDateTimeException", "java.time.DateTimeException"]
        }
        Class::IllegalArgument => &["org.apache.spark.SparkIllegalArgumentException", ARGUMENT],
        Class::NoSuchElement => &["org.apache.spark.SparkNoSuchElementException"],
        Class::NumberFormat => &[
            "org.apache.spark.SparkNumberFormatException",
            "java.lang.NumberFormatException",
            ARGUMENT,
        ],
        Class::Python => &["org.apache.spark.api.python.PythonException"],
        Class::Runtime => &["org.apache.spark.SparkRuntimeException"],
        Class::Unsupported => &[
            "org.apache.spark.SparkUnsupportedOperationException",
            "java.lang.UnsupportedOperationException",
        ],
        Class::Upgrade => &["org.apache.spark.SparkUpgradeException"],
        Class::Spark => &["org.apache.spark.SparkException"],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_becomes_an_internal_error() {
        let error = catch_panic(async { panic!("index {} is out of range", 7) }).await;
        let error: Error = error.map(|_: ()| ()).unwrap_err();
        assert_eq!(error.condition(), Some("INTERNAL_ERROR"));
        assert!(error.message().contains("index 7 is out of range"));
    }
}
