//! The functions that fail on purpose.

use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("raise_error", 1..=1, |call| {
        let message = call.expect(&[Type::String])?.arg(0)?.name;
        call.named(format!("raise_error(USER_RAISED_EXCEPTION, map(errorMessage, {message}))"));
        Ok(unless(Typed::literal(false, Type::Boolean)?, call.arg(0)?))
    }),
    Function::scalar("assert_true", 1..=2, assert_true),
];

fn assert_true(call: &mut Call) -> Result<Typed> {
    call.default(1, format!("'{}' is not true!", call.arg(0)?.name), Type::String)?;
    call.expect(&[Type::Boolean, Type::String])?;
    Ok(unless(call.arg(0)?, call.arg(1)?))
}

/// Volatile, so that it fails only for a row that reaches it.
fn unless(test: Typed, message: Typed) -> Typed {
    let kernel = Kernel::rows("assert_true", Type::Null, |row| {
        if row[0] == Value::Bool(true) {
            return Ok(Value::Null);
        }
        let message = row[1].str().unwrap_or("null");
        Err(Error::runtime("USER_RAISED_EXCEPTION", message)
            .with_parameter("errorMessage", message))
    });
    kernel.volatile().call([test, message]).nullable(true)
}
