//! Functions.

pub const FUNCTIONS: &[&[super::Function]] = &[];
