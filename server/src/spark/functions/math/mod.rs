//! Mathematical functions.

mod generators;
mod random;
mod real;
mod round;

pub const FUNCTIONS: &[&[super::Function]] =
    &[real::FUNCTIONS, round::FUNCTIONS, random::FUNCTIONS];
