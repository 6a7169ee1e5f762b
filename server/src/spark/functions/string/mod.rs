//! Functions of strings and binary values.

pub mod cells;
mod edit;
mod join;
mod search;
mod slice;

pub const FUNCTIONS: &[&[super::Function]] =
    &[slice::FUNCTIONS, join::FUNCTIONS, edit::FUNCTIONS, search::FUNCTIONS];
