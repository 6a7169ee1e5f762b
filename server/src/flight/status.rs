//! Errors as gRPC statuses. Flight's clients choose their exception by the code.

use tonic::{Code, Status};

use crate::connect::with_code;
use crate::error::{Class, Error};

pub fn status(error: Error) -> Status {
    let code = match (error.class(), error.sql_state().unwrap_or_default()) {
        _ if error.condition() == Some("OPERATION_CANCELED") => Code::Cancelled,
        (Class::Unsupported, _) => Code::Unimplemented,
        (_, "42501") => Code::PermissionDenied,
        (_, "42P01") => Code::NotFound,
        // SQL's classes for bad data and for broken constraints.
        (Class::Spark, state) if !state.starts_with("22") && !state.starts_with("23") => {
            Code::Internal
        }
        _ => Code::InvalidArgument,
    };
    with_code(code, &error)
}

pub fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("The request cannot be read: {cause}."))
}
