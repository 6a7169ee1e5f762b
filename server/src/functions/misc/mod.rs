//! Functions that belong to no larger family.

mod aes;
mod bitmap;
mod casts;
mod errors;
mod session;

pub const FUNCTIONS: &[&[super::Function]] =
    &[aes::FUNCTIONS, bitmap::FUNCTIONS, casts::FUNCTIONS, errors::FUNCTIONS, session::FUNCTIONS];
