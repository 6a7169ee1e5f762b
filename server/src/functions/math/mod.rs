//! Mathematical functions.

pub mod generators;
mod integer;
pub mod random;
mod real;
mod round;

pub use integer::integer_bits;

pub const FUNCTIONS: &[&[super::Function]] =
    &[real::FUNCTIONS, round::FUNCTIONS, integer::FUNCTIONS, random::FUNCTIONS];
