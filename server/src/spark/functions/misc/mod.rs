//! Functions that belong to no larger family.

mod bitmap;
mod casts;
mod errors;
mod session;

pub const FUNCTIONS: &[&[super::Function]] =
    &[bitmap::FUNCTIONS, casts::FUNCTIONS, errors::FUNCTIONS, session::FUNCTIONS];
