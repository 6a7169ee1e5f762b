//! Mathematical functions.

pub mod generators;
pub mod random;
mod real;
mod round;

pub const FUNCTIONS: &[&[super::Function]] =
    &[real::FUNCTIONS, round::FUNCTIONS, random::FUNCTIONS];
