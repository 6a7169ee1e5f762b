//! Functions that belong to no larger family.

mod casts;
mod errors;
mod session;

pub const FUNCTIONS: &[&[super::Function]] =
    &[casts::FUNCTIONS, errors::FUNCTIONS, session::FUNCTIONS];
