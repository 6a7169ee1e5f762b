//! Aggregate functions. Where it is exact, one is built from DataFusion's own aggregates and a
//! kernel that finishes their result: those are fast, and PostgreSQL can compute them too.

mod collect;
mod count;
mod extreme;
pub mod gather;
mod moments;
mod sum;

use super::Function;

pub const FUNCTIONS: &[&[Function]] =
    &[count::FUNCTIONS, sum::FUNCTIONS, extreme::FUNCTIONS, moments::FUNCTIONS, collect::FUNCTIONS];
